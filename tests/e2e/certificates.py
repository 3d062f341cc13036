"""Self-signed certificates, each its own authority."""

from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PEM = serialization.Encoding.PEM


class Certificate:
    def __init__(self, folder, name):
        self.name = name
        self.file = folder / f"{name}.crt"
        self.key_file = folder / f"{name}.key"
        self.options = ["--tls-cert", self.file, "--tls-key", self.key_file]
        self.renew()

    def renew(self):
        key = ec.generate_private_key(ec.SECP256R1())
        subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, self.name)])
        is_address = self.name[0].isdigit()
        name = x509.IPAddress(ip_address(self.name)) if is_address else x509.DNSName(self.name)
        now, day = datetime.now(UTC), timedelta(days=1)
        certificate = (
            x509.CertificateBuilder(
                subject,
                subject,
                key.public_key(),
                x509.random_serial_number(),
                now - day,
                now + day,
            )
            .add_extension(x509.SubjectAlternativeName([name]), critical=False)
            .sign(key, hashes.SHA256())
        )
        self.der = certificate.public_bytes(serialization.Encoding.DER)
        self.file.write_bytes(certificate.public_bytes(PEM))
        self.key_file.write_bytes(
            key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        )
