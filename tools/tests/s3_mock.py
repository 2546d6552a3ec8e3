"""A small S3 on loopback, whose faults a test chooses. It also hands out tokens, as a container's agent does."""

import hashlib
import json
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

DATE = "2020-01-01T00:00:00Z"


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def reply(self, status, body=b"", headers=(), cut=False):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **dict(headers)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body[: len(body) // 2] if cut else body)
        self.close_connection |= cut

    def refuse(self, status, code):
        # Real servers repeat the request too.
        self.reply(status, f"<Error><Code>{code}</Code><Message>{self.headers}</Message></Error>".encode())

    def tag(self):
        found = self.server.objects.get(self.path)
        return found and f'"{found[1]}"'

    def do_PUT(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        is_taken = self.headers["If-None-Match"] and self.tag()
        if is_taken or self.headers["If-Match"] not in (None, self.tag()):
            return self.refuse(412, "PreconditionFailed")
        self.server.objects[self.path] = body, hashlib.sha1(body).hexdigest()
        self.reply(200, headers={"ETag": self.tag()})

    def do_GET(self):
        mock = self.server
        if self.path == "/credentials":
            keys = {"AccessKeyId": "key", "SecretAccessKey": "hush", "Token": mock.token}
            return self.reply(200, json.dumps(keys | {"Expiration": "2999-01-01T00:00:00Z"}).encode())
        with mock.turn:
            fault = mock.fault(self)
            mock.log.append((self.command, self.path, fault))
        if self.headers["x-amz-security-token"] not in (None, mock.token):
            return self.refuse(400, "ExpiredToken")
        if fault == "stall":
            self.close_connection = True
            return mock.ended.wait()
        if isinstance(fault, tuple):
            return self.refuse(*fault)
        if "list-type" in self.path:
            return self.list_objects()
        if not self.tag():
            return self.refuse(404, "NoSuchKey")
        self.send_object(cut=fault == "cut")

    do_HEAD = do_GET

    def list_objects(self):
        url = urlsplit(self.path)
        bucket, prefix = url.path.rstrip("/") + "/", parse_qs(url.query)["prefix"][0]
        keys = {path.removeprefix(bucket): len(body) for path, (body, _) in self.server.objects.items()}
        listed = "".join(
            f"<Contents><Key>{key}</Key><Size>{size}</Size><LastModified>{DATE}</LastModified></Contents>"
            for key, size in keys.items()
            if key.startswith(prefix) and "/" not in key.removeprefix(prefix)
        )
        self.reply(200, f"<ListBucketResult>{listed}</ListBucketResult>".encode())

    def send_object(self, cut):
        body, _ = self.server.objects[self.path]
        headers = {"ETag": self.tag(), "Last-Modified": "Wed, 01 Jan 2020 00:00:00 GMT"}
        if self.headers["If-None-Match"] == self.tag():
            return self.reply(304, headers=headers)
        if not self.headers["Range"]:
            return self.reply(200, body, headers, cut)
        first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        part = body[first : last + 1]
        self.reply(206, part, headers | {"Content-Range": f"bytes {first}-{first + len(part) - 1}/{len(body)}"}, cut)


class Mock(ThreadingHTTPServer):
    request_queue_size = 1024

    def __init__(self, certificate=None):
        super().__init__(("127.0.0.1", 0), Handler)
        self.objects, self.log, self.token = {}, [], "hush-1"
        self.fault = lambda request: None
        """For a read: None, "cut", "stall", or a status and a code."""
        self.turn, self.ended = threading.Lock(), threading.Event()
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(*certificate)
            self.socket = context.wrap_socket(self.socket, server_side=True)
        self.url = f"{'https' if certificate else 'http'}://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def handle_error(self, *_):
        """Clients hang up on purpose."""

    def __exit__(self, *_):
        self.ended.set()
        self.shutdown()
        self.server_close()
