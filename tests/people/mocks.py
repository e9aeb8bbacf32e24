"""A real SMTP server, and a web server for mocks of outside services. Both are on loopback."""

import asyncio
import contextlib
import email
import email.policy
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

from aiosmtpd.smtp import SMTP, AuthResult

PASSWORD = "p%41ss w@rd/hush"
TEAMS_PATH = (
    "/powerautomate/automations/direct/workflows/0a1b/triggers/manual/paths/invoke"
    "?api-version=1&sp=%2Ftriggers%2Fmanual%2Frun&sv=1.0&sig=hush-teams_1"
)
SLACK_PATH = "/services/T01/B02/hushSlack3"


class Mailbox:
    """Keeps what arrives, and refuses anyone called nobody."""

    def __init__(self):
        self.port = None
        self.messages = []

    def subjects(self, to):
        return [message["Subject"] for message in self.messages if message["To"] == to]

    async def handle_RCPT(self, server, session, envelope, address, options):
        if address.startswith("nobody@"):
            return "550 no such user"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        message = email.message_from_bytes(envelope.content, policy=email.policy.default)
        assert envelope.rcpt_tos == [message["To"]]
        self.messages.append(message)
        return "250 OK"


@contextlib.asynccontextmanager
async def mail_server(starttls=None, tls=None):
    """With `starttls`, it insists on that and on a login. With `tls`, it speaks nothing else."""
    mailbox = Mailbox()

    def log_in(server, session, envelope, mechanism, login):
        is_right = (login.login, login.password) == (b"fab@example.com", PASSWORD.encode())
        return AuthResult(success=is_right, handled=False)

    def protocol():
        strict = {"tls_context": starttls, "require_starttls": True, "auth_required": True}
        return SMTP(mailbox, hostname="mail", authenticator=log_in, **strict if starttls else {})

    async with await asyncio.get_running_loop().create_server(
        protocol, "127.0.0.1", 0, ssl=tls
    ) as server:
        mailbox.port = server.sockets[0].getsockname()[1]
        yield mailbox


@contextlib.contextmanager
def web_server(answer, tls=None):
    """Gives its address. `answer(request)` gives a status, a body, and perhaps headers."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            target = urlsplit(self.path)
            request = SimpleNamespace(
                path=target.path,
                query=dict(parse_qsl(target.query)),
                headers=self.headers,
                body=self.rfile.read(int(self.headers.get("Content-Length", 0))).decode(),
            )
            status, body, *headers = answer(request)
            content = (body if isinstance(body, str) else json.dumps(body)).encode()
            with contextlib.suppress(OSError):  # the client has given up
                self.send_response(status)
                for name, value in (*headers, ("Content-Length", len(content))):
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(content)

        do_POST = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


class Chat:
    """Answers as Slack and Teams do, or with `status` if that is set."""

    def __init__(self, status=None):
        self.status = status
        self.taken = []

    def __call__(self, request):
        if self.status:
            return self.status, f"failed for {request.path}", ("Location", "/moved")
        self.taken.append(request)
        return (200, "ok") if request.path == SLACK_PATH else (202, "")
