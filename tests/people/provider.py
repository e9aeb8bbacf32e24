"""An OpenID provider on loopback. It signs by itself, and shares no code with the gateway."""

import base64
import hashlib
import hmac
import json
import secrets
import time
from functools import cache
from urllib.parse import parse_qsl, quote, urlencode

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

CLIENT_SECRET = "hush+/:~secret"
ADA = {"sub": "u1", "name": "Ada Löw", "email": "ada@example.com", "groups": ["staff", "ops"]}


def _encode(data):
    if isinstance(data, dict):
        data = json.dumps(data).encode()
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


@cache
def _key(name):
    return rsa.generate_private_key(65537, 2048)


class Provider:
    """It signs in whoever asks as Ada. The attributes make it differ, or misbehave."""

    def __init__(self):
        self.url = None
        self.requests = []
        self._grants = {}
        self.reset()

    def reset(self):
        self.claims = {}  # in place of the right ones; `None` leaves one out
        self.metadata = {}
        self.userinfo = {"sub": "u1"}
        self.published = ["one"]
        self.signer = "one"
        self.header = {}
        self.is_down = False

    def __call__(self, request):
        if self.is_down:
            return 502, "down"
        routes = {
            "/.well-known/openid-configuration": self._describe,
            "/authorize": self._authorize,
            "/token": self._token,
            "/keys": self._keys,
            "/userinfo": self._userinfo,
        }
        return routes[request.path](request) if request.path in routes else (404, "")

    def _describe(self, _):
        metadata = {
            "issuer": self.url,
            "authorization_endpoint": f"{self.url}/authorize",
            "token_endpoint": f"{self.url}/token",
            "jwks_uri": f"{self.url}/keys",
            "userinfo_endpoint": f"{self.url}/userinfo",
            "id_token_signing_alg_values_supported": ["RS256", "HS256", "none"],
        }
        return 200, metadata | self.metadata

    def _authorize(self, request):
        asked = request.query
        self.requests.append(asked)
        code = secrets.token_hex(8)
        self._grants[code] = asked
        back = f"{asked['redirect_uri']}?{urlencode({'code': code, 'state': asked['state']})}"
        return 302, "", ("Location", back)

    def _token(self, request):
        form = dict(parse_qsl(request.body))
        basic = base64.b64encode(f"fabtir:{quote(CLIENT_SECRET, safe='')}".encode()).decode()
        by_header = request.headers.get("Authorization") == f"Basic {basic}"
        if by_header == (form.get("client_secret") == CLIENT_SECRET):
            return 401, {"error": "invalid_client"}
        asked = self._grants.pop(form["code"], {})
        challenge = _encode(hashlib.sha256(form["code_verifier"].encode()).digest())
        proof = {"code_challenge": challenge, "redirect_uri": form["redirect_uri"]}
        if not proof.items() <= asked.items() or asked["code_challenge_method"] != "S256":
            return 400, {"error": "invalid_grant"}
        now = int(time.time())
        claims = ADA | {"iss": self.url, "aud": "fabtir", "iat": now, "exp": now + 300}
        claims |= {"nonce": asked["nonce"]} | self.claims
        token = self._sign({name: value for name, value in claims.items() if value is not None})
        return 200, {"id_token": token, "access_token": "hush-access", "token_type": "Bearer"}

    def _sign(self, claims):
        header = {"alg": "RS256", "kid": self.signer} | self.header
        signed = f"{_encode(header)}.{_encode(claims)}".encode()
        key = _key(self.signer)
        if header["alg"] == "RS256":
            signature = key.sign(signed, padding.PKCS1v15(), hashes.SHA256())
        elif header["alg"] == "HS256":  # keyed with what anyone can know
            public = key.public_key().public_bytes(
                serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
            )
            signature = hmac.digest(public, signed, "sha256")
        else:
            signature = b""
        return f"{signed.decode()}.{_encode(signature)}"

    def _keys(self, request):
        assert "Authorization" not in request.headers
        moduli = {name: _key(name).public_key().public_numbers().n for name in self.published}
        keys = [
            {"kty": "RSA", "kid": name, "e": "AQAB", "n": _encode(modulus.to_bytes(256))}
            for name, modulus in moduli.items()
        ]
        return 200, {"keys": keys}

    def _userinfo(self, request):
        if request.headers.get("Authorization") != "Bearer hush-access":
            return 401, ""
        return 200, self.userinfo


def site_text(provider, console_url, site, groups='read = ["staff"]\noperate = ["ops"]'):
    return f"""console_url = "{console_url}"
        {site}
        [sign_in]
        issuer = "{provider.url}"
        client_id = "fabtir"
        client_secret = "{CLIENT_SECRET}"
        [sign_in.groups]
        {groups}
    """
