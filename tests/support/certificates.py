"""Throwaway certificates, made by the openssl program."""

from support.programs import run

_NEW_KEY = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]


def make_authority(folder, name):
    """Write NAME-ca.pem and NAME-ca.key."""
    files = ["-keyout", f"{name}-ca.key", "-out", f"{name}-ca.pem"]
    run("openssl", "req", "-x509", *_NEW_KEY, "-subj", f"/CN={name}", *files, cwd=folder)


def issue(
    folder,
    authority,
    name,
    hosts="DNS:localhost,IP:127.0.0.1",
    days=2,
    *,
    extension=None,
    signer=None,
):
    """Write NAME.pem and NAME.key, and return cansd's flags for them."""
    subject = ["-subj", f"/CN={name}", "-addext", extension or f"subjectAltName={hosts}"]
    request = run("openssl", "req", *_NEW_KEY, *subject, "-keyout", f"{name}.key", cwd=folder)
    certificate, key = signer or (f"{authority}-ca.pem", f"{authority}-ca.key")
    signer = ["-CA", certificate, "-CAkey", key]
    terms = ["-copy_extensions", "copy", "-days", days, "-out", f"{name}.pem"]
    run("openssl", "x509", "-req", *signer, *terms, cwd=folder, input=request.stdout)
    return [f"--tls-cert={folder}/{name}.pem", f"--tls-key={folder}/{name}.key"]
