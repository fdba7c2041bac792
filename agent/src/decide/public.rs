//! Which addresses `publicOnly` lets a name reach.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// Whether an address is unicast and outside every private, loopback and link-local range. An IPv6
/// address that embeds an IPv4 one is public only if that is. The ranges for documentation count as
/// public: they lead nowhere, and stand in for public addresses in tests and examples.
pub(super) fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(v4) => is_public_v4(v4),
        IpAddr::V6(v6) => is_public_v6(v6),
    }
}

fn is_public_v4(address: Ipv4Addr) -> bool {
    // This network, carrier-grade NAT, protocol assignments, benchmarking, multicast and reserved.
    let is_special = matches!(
        address.octets(),
        [0, ..] | [100, 64..128, ..] | [192, 0, 0, _] | [198, 18 | 19, ..] | [224..=255, ..]
    );
    !(is_special || address.is_private() || address.is_loopback() || address.is_link_local())
}

fn is_public_v6(address: Ipv6Addr) -> bool {
    let embeds_public = |high: u16, low: u16| {
        is_public_v4(Ipv4Addr::from_bits(u32::from(high) << 16 | u32::from(low)))
    };
    match address.segments() {
        // NAT64, with its well-known prefix.
        [0x64, 0xff9b, 0, 0, 0, 0, high, low] => embeds_public(high, low),
        // Only 2000::/3 is global unicast. That leaves out the compatible and translated forms too.
        [0..=0x1fff | 0x4000..=0xffff, ..] => false,
        // ISATAP, under any prefix.
        [.., 0 | 0x200, 0x5efe, high, low] if !embeds_public(high, low) => false,
        // 6to4.
        [0x2002, high, low, ..] => embeds_public(high, low),
        // Teredo, which has its server's address and its client's, inverted.
        [0x2001, 0, a, b, _, _, c, d] => embeds_public(a, b) && embeds_public(!c, !d),
        // The other protocol assignments, benchmarking among them.
        [0x2001, 0..0x200, ..] => false,
        _ => true,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spellings(v4: &str) -> [String; 6] {
        let bits = v4.parse::<Ipv4Addr>().unwrap().to_bits();
        let hex = |bits: u32| format!("{:x}:{:x}", bits >> 16, bits & 0xffff);
        [
            v4.to_owned(),
            format!("::ffff:{v4}"),
            format!("64:ff9b::{v4}"),
            format!("2002:{}::1", hex(bits)),
            format!("2001:0:cb00:7101::{}", hex(!bits)),
            format!("2001:db8::5efe:{v4}"),
        ]
    }

    #[test]
    fn an_ipv4_address_is_judged_alike_in_every_spelling() {
        let private = "0.0.0.0 0.1.2.3 10.0.0.1 100.64.0.0 100.127.255.255 127.0.0.1 169.254.0.1 \
            172.16.0.0 172.31.255.255 192.0.0.8 192.168.1.1 198.19.0.1 224.0.0.1 255.255.255.255";
        let public = "1.0.0.1 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 169.253.0.1 \
            172.15.255.255 172.32.0.0 192.0.2.1 198.20.0.0 203.0.113.10 223.255.255.255";
        for (list, expected) in [(private, false), (public, true)] {
            for text in list.split_whitespace().flat_map(spellings) {
                assert_eq!(is_public(text.parse().unwrap()), expected, "{text}");
            }
        }
    }

    #[test]
    fn only_global_unicast_ipv6_is_public() {
        let private = ":: ::1 ::10.0.0.1 ::ffff:0:10.0.0.1 64:ff9b:1::1 100::1 2001:2::1 fc00::1 \
            fd12::1 fe80::1 fec0::1 ff02::1";
        for text in private.split_whitespace() {
            assert!(!is_public(text.parse().unwrap()), "{text}");
        }
        for text in ["2001:db8::a", "2001:200::1", "2600::1"] {
            assert!(is_public(text.parse().unwrap()), "{text}");
        }
    }
}
