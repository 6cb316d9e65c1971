"""A scripted provider on a real socket."""

import json
import socket
import struct
import sys
import threading
import time
from collections import deque
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.readable import readable

#: Steps of a reply that drop the connection: plainly, or with a reset.
CUT, RESET = object(), object()
#: A step that waits until the gateway hangs up.
STALL = object()


@dataclass
class Reply:
    """Each step is bytes (one HTTP chunk), seconds to sleep, an Event to wait for, or CUT, RESET or STALL.

    `before` holds steps to take before the headers are sent. `framing` is how the body's end is marked: "chunked",
    "length" (that of all the steps' bytes) or "close".
    """

    steps: list
    status: int = 200
    content_type: str = "text/event-stream"
    headers: dict = field(default_factory=dict)
    before: list = field(default_factory=list)
    framing: str = "chunked"


def json_reply(value, status=200, **headers):
    headers = {name.replace("_", "-"): text for name, text in headers.items()}
    return Reply([json.dumps(value).encode()], status, "application/json", headers)


@dataclass
class Received:
    method: str
    path: str
    headers: dict
    data: bytes
    #: The gateway's port, which tells one connection from another.
    port: int
    hung_up: threading.Event = field(default_factory=threading.Event)
    bytes_sent: int = 0

    @property
    def body(self):
        return json.loads(self.data)

    @property
    def dialect(self):
        marks = {"/messages": "messages", "/chat/completions": "chat", "/responses": "responses"}
        marks |= {"/converse": "converse", "/count-tokens": "converse"}
        return next((name for mark, name in marks.items() if mark in self.path), "gemini")

    @property
    def stream(self):
        in_path = ":streamGenerateContent" in self.path or self.path.endswith("/converse-stream")
        return in_path or bool(self.data and self.body.get("stream"))


class Upstream:
    """Answers with the queued replies, then with `default`. Either may be a function of the received request."""

    def __init__(self, tls=None):
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.upstream = self
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True, do_handshake_on_connect=False)
        self.port = self._server.server_port
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        self.reset()
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def reset(self):
        self.requests = []
        #: A DELETE is kept apart from the other requests, and takes no reply from the queue.
        self.deletions, self.deletion_status = [], 404
        self.queue = deque()
        self.default = json_reply({"error": {"message": "The test scripted no reply."}}, 418)

    def reply(self, *replies):
        self.queue.extend(replies)

    def base_url(self, dialect):
        return self.url + {"gemini": "/v1beta", "converse": ""}.get(dialect, "/v1")

    @property
    def last(self):
        return self.requests[-1]

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


class _Server(ThreadingHTTPServer):
    request_queue_size = 1024

    def handle_error(self, request, client_address):
        if not isinstance(sys.exception(), OSError):
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        upstream = self.server.upstream
        data = self.rfile.read(int(self.headers.get("Content-Length") or 0))
        headers = {name.lower(): value for name, value in self.headers.items()}
        received = Received(self.command, self.path, headers, data, self.client_address[1])
        upstream.requests.append(received)
        try:
            reply = upstream.queue.popleft()
        except IndexError:
            reply = upstream.default
        try:
            self._play(reply(received) if callable(reply) else reply, received)
        except OSError:
            received.hung_up.set()
            self.close_connection = True

    do_GET = do_PATCH = do_POST

    def do_DELETE(self):
        upstream = self.server.upstream
        headers = {name.lower(): value for name, value in self.headers.items()}
        upstream.deletions.append(received := Received(self.command, self.path, headers, b"", self.client_address[1]))
        self._play(json_reply({"deleted": upstream.deletion_status == 200}, upstream.deletion_status), received)

    def log_message(self, *_):
        pass

    def _play(self, reply, received):
        if not all(self._take(step, received) for step in reply.before):
            return
        self.send_response(reply.status)
        self._chunked = reply.framing == "chunked"
        framing = {
            "chunked": {"Transfer-Encoding": "chunked"},
            "length": {"Content-Length": sum(len(step) for step in reply.steps if isinstance(step, bytes))},
            "close": {"Connection": "close"},
        }[reply.framing]
        for name, value in {"Content-Type": reply.content_type, **framing, **reply.headers}.items():
            self.send_header(name, value)
        self.end_headers()
        if all(self._take(step, received) for step in reply.steps) and self._chunked:
            self.wfile.write(b"0\r\n\r\n")

    def _take(self, step, received):
        """Whether the reply goes on."""
        if step is CUT or step is RESET:
            self.close_connection = True
            if step is RESET:
                self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                self.rfile.close()
                self.connection.close()
            return False
        if step is STALL:
            readable([self.connection], 100)
            raise ConnectionError
        if isinstance(step, threading.Event):
            step.wait(100)
        elif isinstance(step, bytes):
            received.bytes_sent += len(step)  # first, since the test may go on as soon as they are written
            self.wfile.write(b"%x\r\n%b\r\n" % (len(step), step) if step and self._chunked else step)
        else:
            time.sleep(step)
        return True
