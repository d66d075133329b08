import shutil
import subprocess

import pytest

needs_openssl = pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not on PATH")


def self_signed(folder):
    """A key, its certificate, and a switch's flags for TLS with client authentication."""
    key, certificate = folder / "key.pem", folder / "certificate.pem"
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext"
    files = f"subjectAltName=IP:127.0.0.1,DNS:localhost -keyout {key} -out {certificate}"
    subprocess.run(f"{request} {files}".split(), check=True, capture_output=True)
    flags = f"--grpc-server-ssl --grpc-server-with-client-auth --grpc-server-key {key}"
    flags += f" --grpc-server-cert {certificate} --grpc-server-cacert {certificate}"
    return key, certificate, flags.split()
