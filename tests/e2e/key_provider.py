"""A stand-in for the key endpoint of an identity provider."""

import json
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from lab.network import LOOPBACK


def key_set(*keys):
    return json.dumps({"keys": keys}).encode()


def answer_with(body, status=200):
    return b"HTTP/1.1 %d X\r\nContent-Length: %d\r\n\r\n%s" % (status, len(body), body)


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.targets.append(self.path)
        self.server.answering.wait()
        self.wfile.write(self.server.answer)


class KeyProvider(ThreadingHTTPServer):
    def __init__(self, host, certificate=None):
        with host.entered():
            super().__init__((LOOPBACK, 0), _Handler, bind_and_activate=False)
        self.socket.bind((LOOPBACK, 0))
        self.socket.listen()
        self.url = f"http{'s' if certificate else ''}://{LOOPBACK}:{self.socket.getsockname()[1]}/k"
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate.file, certificate.key_file)
            self.socket = context.wrap_socket(self.socket, server_side=True)
        self.answer = answer_with(b"", 503)
        self.targets = []
        self.answering = threading.Event()
        self.answering.set()
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def publish(self, *keys):
        self.answer = answer_with(key_set(*keys))

    def handle_error(self, *_):
        """A caller may leave before the answer's end."""

    def close(self):
        self.answering.set()
        self.shutdown()
        self.server_close()
