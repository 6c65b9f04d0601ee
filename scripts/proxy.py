"""An HTTP proxy on loopback, in front of a real server, that injects faults."""

import http.client
import threading
from collections.abc import Callable
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

Reply = tuple[int, dict[str, str], bytes]


@dataclass
class Request:
    method: str
    path: str
    headers: dict[str, str]
    body: bytes


class Proxy:
    """Set `handle` to a function of a request that returns a status, headers and a body, or None to hang up."""

    def __init__(self, port: int) -> None:
        self.upstream = port
        proxy = self
        self.handle: Callable[[Request], Reply | None] = self.forward

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def answer(self) -> None:
                body = self.rfile.read(int(self.headers.get("content-length", 0)))
                headers = {name.lower(): value for name, value in self.headers.items()}
                reply = proxy.handle(Request(self.command, self.path, headers, body))
                if reply is None:
                    self.close_connection = True
                    return
                status, headers, body = reply
                self.send_response_only(status)
                for name, value in ({"content-length": str(len(body))} | headers).items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(body)

            do_GET = do_PUT = do_POST = do_DELETE = do_HEAD = answer

        class Server(ThreadingHTTPServer):
            request_queue_size = 128

            def handle_error(self, *_: object) -> None:
                """Clients hang up on purpose."""

        self.server = Server(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server.server_port}"

    def forward(self, request: Request) -> Reply:
        connection = http.client.HTTPConnection("127.0.0.1", self.upstream, timeout=120)
        headers = {name: value for name, value in request.headers.items() if name != "accept-encoding"}
        connection.request(request.method, request.path, request.body, headers)
        response = connection.getresponse()
        dropped = ["transfer-encoding", "connection"] + ([] if request.method == "HEAD" else ["content-length"])
        kept = {name.lower(): value for name, value in response.getheaders() if name.lower() not in dropped}
        reply = response.status, kept, response.read()
        connection.close()
        return reply

    def __enter__(self) -> "Proxy":
        threading.Thread(target=self.server.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.server.shutdown()
        self.server.server_close()
