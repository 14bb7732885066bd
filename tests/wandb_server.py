"""Enough of a W&B server, on the loopback interface, for the real client to log and sync to."""

import gzip
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class WandbServer(ThreadingHTTPServer):
    """
    Attributes:
        status: of every answer to the client's queries.
        runs: what it was told of each run, by id. A line of history replaces that at its offset.
        sweep: the text of a sweep's file.
        queue: the commands that an agent is yet to be given.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.status = 200
        self.runs = {}
        self.sweep, self.queue = "", []
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def steps(self, run_id):
        lines = self.runs[run_id]["history"]
        return [lines[offset]["step"] for offset in sorted(lines)]

    def answer(self, query, variables):
        project = {"id": "p", "name": "tsa", "entity": {"id": "e", "name": "team"}}
        if "upsertBucket" in query:
            run_id = variables.get("name") or variables["id"]
            run = self.runs.setdefault(run_id, {"history": {}})
            run.update({key: value for key, value in variables.items() if value})
            bucket = {"id": run_id, "name": run_id, "project": project}
            return {"upsertBucket": {"bucket": bucket, "inserted": True}}
        if "sweep(sweepName" in query:
            sweep = {"id": "s", "name": "s", "config": self.sweep, "runs": {"edges": []}}
            return {"project": {"sweep": sweep}, "model": {"sweep": sweep}}
        if "createAgent" in query:
            return {"createAgent": {"agent": {"id": "a"}}}
        if "agentHeartbeat" in query:
            is_due = self.queue and not json.loads(variables["runState"])
            commands = json.dumps([self.queue.pop(0)] if is_due else [])
            return {"agentHeartbeat": {"agent": {"id": "a"}, "commands": commands}}
        if "createRunFiles" in query:
            files = [{"name": name, "uploadUrl": f"{self.url}/file"} for name in variables["files"]]
            return {"createRunFiles": {"runID": "r", "uploadHeaders": [], "files": files}}
        if "RunResumeStatus" in query:
            return {"model": {**project, "bucket": self._resume_status(variables["name"])}}
        # Older clients first ask which fields and features the server has.
        types = {n: {"fields": [], "inputFields": []} for n in re.findall(r"(\w+): *__type", query)}
        viewer = {"id": "u", "entity": "team", "username": "user", "flags": "{}"}
        return {"viewer": viewer, "serverInfo": {"features": []}, **types}

    def take(self, run_id, stream):
        run = self.runs[run_id]
        part = stream.pop("files", {}).get("wandb-history.jsonl", {"offset": 0, "content": []})
        run["history"].update(enumerate(map(json.loads, part["content"]), part["offset"]))
        run.update(stream)
        if "exitcode" in stream:
            run.setdefault("endings", []).append((run.pop("preempting", False), run["exitcode"]))

    def _resume_status(self, run_id):
        if run_id not in self.runs:
            return None
        lines = self.runs[run_id]["history"]
        return {
            **{"id": run_id, "name": run_id, "config": "{}", "summaryMetrics": "{}"},
            **{"logLineCount": 0, "eventsLineCount": 0, "eventsTail": "[]"},
            "historyLineCount": len(lines),
            "historyTail": json.dumps([json.dumps(lines[max(lines)])] if lines else []),
            "wandbConfig": '{"t": 1}',
        }


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self._send(200, {})

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = gzip.decompress(body) if body.startswith(b"\x1f\x8b") else body
        if self.server.status != 200:
            self._send(self.server.status, {})
        elif self.path.endswith("/graphql"):
            request = json.loads(body)
            self._send(
                200, {"data": self.server.answer(request["query"], request.get("variables"))}
            )
        else:
            if run := re.search(r"/([^/]+)/file_stream", self.path):
                self.server.take(run[1], json.loads(body))
            self._send(200, {})

    do_PUT = do_POST

    def log_message(self, *args):
        pass

    def _send(self, status, content):
        body = json.dumps(content).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)
