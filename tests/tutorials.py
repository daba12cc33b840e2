"""Follows a tutorial of the manual as a reader would, straight from its Markdown.

`python tests/tutorials.py docs/tutorials/NAME.md FOLDER` also writes the new output and pictures into the manual.

A tutorial's fenced blocks are read in order:

- One whose paragraph ends in "as `NAME`:" is saved under that name.
- Each line of an `sh` block is a command. It must succeed, unless its comment says "exits with status N". One that ends
  in `&` is a server, which runs until `kill %N`.
- A `text` block is what the commands before it print.

The only change to what a reader does is that the servers get free ports in place of the usual ones.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import yaml

import ulfd
from rig import until
from ulfd.remote.endpoints import free_endpoint

_BLOCK = re.compile(r"(?:as `(?P<name>[\w.]+)`:\n\n)?```(?P<kind>\w+)\n(?P<text>.*?)```", re.DOTALL)


class Reader:
    """A terminal in the empty `folder`. After `follow`, `printed` has each command with its output, in order."""

    def __init__(self, folder):
        self.folder, self.printed, self._jobs, self._unread = folder, [], {}, ""
        self._devices = {"controller": free_endpoint(), "readout": free_endpoint()}
        self._network = {"control": free_endpoint(), "publish": free_endpoint()}
        self._simulator = free_endpoint()
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        own = {"PATH": path, "ULFD_ENDPOINT": self._network["control"], "COLUMNS": "110", "PYTHONUNBUFFERED": "1"}
        self._options = {"cwd": folder, "env": os.environ | own, "shell": True, "stdin": subprocess.DEVNULL}

    def follow(self, page):
        """Do all that the Markdown `page` says. Returns it with the output of this run in its `text` blocks."""
        with ExitStack() as self._servers:
            return _BLOCK.sub(self._do, page)

    def output(self, start):
        """What the last command that begins with `start` printed."""
        return [text for command, text in self.printed if command.startswith(start)][-1]

    def _do(self, block):
        if block["name"]:
            self._save(block["name"], block["text"])
        elif block["kind"] == "sh":
            self._unread = "".join(map(self._run, block["text"].splitlines()))
        elif block["kind"] == "text":
            return f"```text\n{self._unread}```"
        return block[0]

    def _save(self, name, text):
        if name == "ulfd.yaml":
            text = yaml.safe_dump(yaml.safe_load(text) | {"hardware": self._devices, "network": self._network})
        for device, port in (("controller", 5611), ("readout", 5612)):
            text = text.replace(f"tcp://127.0.0.1:{port}", self._devices[device])
        (self.folder / name).write_text(text, "utf-8")

    def _run(self, line):
        command, _, comment = (part.strip() for part in line.partition("  # "))
        if command.startswith("kill "):
            for number in set(re.findall(r"%(\d)", command)):
                _stop(self._jobs.pop(int(number)))
            return ""
        if command.endswith("&"):
            self._start(command.removesuffix("&"))
            return ""
        if re.match("ulfd-sim (set|truth|head-pose)", command):
            command = re.sub(r"^ulfd-sim \S+", rf"\g<0> --endpoint {self._simulator}", command)
        done = subprocess.run(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8", timeout=600, **self._options
        )
        status = re.search(r"exits with status (\d)", comment)
        assert done.returncode == (int(status[1]) if status else 0), f"{line}\n{done.stdout}"
        self.printed.append((line, done.stdout))
        return done.stdout

    def _start(self, command):
        if command.startswith("ulfd-sim serve"):
            endpoints = json.dumps(self._devices | {"control": self._simulator})
            command += f" --set {shlex.quote(f'endpoints={endpoints}')}"
        server = self._jobs[max(self._jobs, default=0) + 1] = subprocess.Popen(f"exec {command}", **self._options)
        self._servers.callback(_stop, server)
        if command.startswith("ulfd serve"):
            with ulfd.Client(self._network["control"], timeout=1) as client:
                until(lambda: self._is_idle(client))

    def _is_idle(self, client):
        assert all(job.poll() is None for job in self._jobs.values()), f"a server stopped; see {self.folder}"
        with suppress(ulfd.DaemonTimeout):
            return client.status()["state"] == "idle"


def _stop(server):
    server.terminate()
    server.wait(60)


if __name__ == "__main__":
    tutorial, folder = map(Path, sys.argv[1:])
    folder.mkdir(parents=True)
    tutorial.write_text(page := Reader(folder).follow(tutorial.read_text("utf-8")), "utf-8")
    for picture in re.findall(r"\]\(\.\./img/tutorial-(.*?)\)", page):
        shutil.copy(folder / picture, tutorial.parent.parent / "img" / f"tutorial-{picture}")
