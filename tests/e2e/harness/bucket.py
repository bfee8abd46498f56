"""What a private bucket checks."""
import hashlib
import hmac


def expected_signature(request, secret):
    """As a bucket computes it from what arrived."""
    credential, names, _ = (part.partition("=")[2]
                            for part in request.headers["Authorization"].split(", "))
    scope = credential.partition("/")[2]
    canonical = "\n".join([
        request.method, request.path, request.query,
        *(f"{name}:{request.headers[name]}" for name in names.split(";")),
        "", names, request.headers["x-amz-content-sha256"]])
    key = f"AWS4{secret}".encode()
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    return hmac.digest(key, "\n".join([
        "AWS4-HMAC-SHA256", request.headers["x-amz-date"], scope,
        hashlib.sha256(canonical.encode()).hexdigest()]).encode(), "sha256").hex()
