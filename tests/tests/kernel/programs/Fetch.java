import java.net.URI;

/** Prints the page at a URL. Java's sockets are dual-stack, so it dials IPv4-mapped addresses. */
class Fetch {
    public static void main(String[] arguments) throws Exception {
        URI.create(arguments[0]).toURL().openStream().transferTo(System.out);
    }
}
