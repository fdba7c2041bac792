import java.io.FileInputStream;
import java.net.URI;
import java.security.KeyStore;
import java.security.cert.CertificateFactory;
import javax.net.ssl.SSLContext;
import javax.net.ssl.TrustManagerFactory;

/** Prints the page at an HTTPS URL, and trusts only the certificate in SSL_CERT_FILE. */
class Secure {
    public static void main(String[] arguments) throws Exception {
        var file = new FileInputStream(System.getenv("SSL_CERT_FILE"));
        var trusted = KeyStore.getInstance("PKCS12");
        trusted.load(null);
        trusted.setCertificateEntry("origin", CertificateFactory.getInstance("X.509").generateCertificate(file));
        var managers = TrustManagerFactory.getInstance("PKIX");
        managers.init(trusted);
        var context = SSLContext.getInstance("TLS");
        context.init(null, managers.getTrustManagers(), null);
        SSLContext.setDefault(context);
        URI.create(arguments[0]).toURL().openStream().transferTo(System.out);
    }
}
