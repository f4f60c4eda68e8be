"""Starts a file server on loopback, behind an optional slow link, and mounts it."""

import contextlib
import functools
import json
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Self

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[2]
FARWALK = os.environ.get("FARWALK", str(ROOT / "target/release/farwalk"))


@functools.cache
def speed_program() -> str:
    """The path of the Rust benchmarks. $FARWALK_SPEED names a copy that is built already."""
    if built := os.environ.get("FARWALK_SPEED"):
        return built
    command = ["cargo", "build", "--release", "--bench", "speed", "--message-format=json"]
    messages = map(json.loads, subprocess.check_output(command, cwd=ROOT).splitlines())
    return next(str(each["executable"]) for each in messages if each.get("target", {}).get("name") == "speed")


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(ready: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + 20
    while not ready():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited 20 s for {what}")
        time.sleep(0.02)


class System(contextlib.ExitStack):
    """One server, its scratch folder and every process started for it."""

    def __init__(self, delay_us: int = 0) -> None:
        super().__init__()
        self.home = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.home.chmod(0o755)
        self.log = self.enter_context((self.home / "log").open("ab"))
        self.environment = os.environ | {"XDG_CONFIG_HOME": str(self.home)}
        self.server_port = free_port()
        self.port = self.server_port
        self.delay_us = delay_us

    def __enter__(self) -> Self:
        try:
            self.start()
            self.set_delay(self.delay_us)
        except BaseException:
            print((self.home / "log").read_text(errors="replace")[-2000:])
            self.close()
            raise
        return self

    def spawn(self, *command: object) -> "subprocess.Popen[bytes]":
        process = subprocess.Popen(list(map(str, command)), stdout=self.log, stderr=self.log, env=self.environment)
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def run(self, *command: object) -> None:
        subprocess.run(list(map(str, command)), stdout=self.log, stderr=self.log, env=self.environment, check=True)

    def serve(self, *command: object) -> None:
        self.spawn(*command)
        wait_until(lambda: listening(self.server_port), f"{command[0]} to listen")

    def set_delay(self, delay_us: int) -> None:
        """Adds this much to each round trip of the clients that start from now on."""
        self.port = self.server_port
        if delay_us:
            command = [speed_program(), "relay", f"127.0.0.1:{self.server_port}", str(delay_us)]
            relay = self.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
            assert relay.stdout
            self.port = int(relay.stdout.readline())

    @contextlib.contextmanager
    def mounted(self) -> Iterator[Path]:
        """A new client with empty caches."""
        at = Path(tempfile.mkdtemp(dir=self.home))
        client = self.spawn(*self.mount_command(at))
        wait_until(lambda: os.path.ismount(at), "the mount")
        try:
            yield at
        finally:
            subprocess.run(["umount", "-l", at], check=False, timeout=30)
            with contextlib.suppress(subprocess.TimeoutExpired):
                client.wait(10)

    def start(self) -> None:
        raise NotImplementedError

    def mount_command(self, at: Path) -> list[object]:
        raise NotImplementedError


class Local(System):
    """The machine's own file system: the limit."""

    def start(self) -> None:
        self.delay_us = 0
        (self.home / "data").mkdir()

    @contextlib.contextmanager
    def mounted(self) -> Iterator[Path]:
        yield self.home / "data"


class Farwalk(System):
    def start(self) -> None:
        self.serve(FARWALK, "serve", "--data", self.home / "data", "--listen", f"127.0.0.1:{self.server_port}")

    def mount_command(self, at: Path) -> list[object]:
        return [FARWALK, "--server", f"127.0.0.1:{self.port}", "mount", "--allow-other", at]


class FarwalkTls(Farwalk):
    def start(self) -> None:
        self.run(FARWALK, "cert", "init", "127.0.0.1", "--client", "bench", "--dir", self.home / "farwalk-tls")
        config = self.home / "farwalk.toml"
        config.write_bytes((HERE / "tls.toml").read_bytes())
        self.environment["FARWALK_CLIENT_CONFIG"] = str(self.home / "farwalk-tls/clients/bench/client.toml")
        self.serve(FARWALK, "serve", "--config", config, "--listen", f"127.0.0.1:{self.server_port}")


class Sshfs(System):
    """SFTP over plain TCP, so it pays nothing for encryption."""

    def start(self) -> None:
        (self.home / "data").mkdir()
        listen = f"TCP-LISTEN:{self.server_port},bind=127.0.0.1,reuseaddr,fork,nodelay"
        self.serve("socat", listen, "EXEC:/usr/lib/openssh/sftp-server,nofork")

    def mount_command(self, at: Path) -> list[object]:
        options = f"directport={self.port},allow_other,default_permissions"
        return ["sshfs", "-f", "-o", options, f"127.0.0.1:{self.home}/data", at]


class JuiceFs(System):
    """Metadata in Redis, its fastest engine. File contents stay on the local disk, off the slow link."""

    def start(self) -> None:
        redis = ["--bind", "127.0.0.1", "--port", self.server_port, "--dir", self.home]
        self.serve("redis-server", *redis, "--appendonly", "yes", "--save", "")
        storage = ["--storage", "file", "--bucket", f"{self.home}/data/", "--trash-days", "0"]
        self.run("juicefs", "--no-agent", "format", *storage, f"redis://127.0.0.1:{self.server_port}/1", "peer")

    def mount_command(self, at: Path) -> list[object]:
        quiet = ["--no-usage-report", "--no-syslog", "--backup-meta", "0", "--metrics", f"127.0.0.1:{free_port()}"]
        cache = ["--enable-xattr", "--cache-dir", f"{at}.cache"]
        return ["juicefs", "--no-agent", "mount", *quiet, *cache, f"redis://127.0.0.1:{self.port}/1", at]


class Ganesha(System):
    """NFSv4, which sends a whole path in one request. It is used through libnfs, not mounted."""

    def start(self) -> None:
        self.export = self.home / "data"
        self.export.mkdir()
        config = self.home / "ganesha.conf"
        config.write_text(f"""
            NFS_CORE_PARAM {{ Bind_addr = 127.0.0.1; NFS_Port = {self.server_port}; Protocols = 4;
                              Enable_NLM = false; Enable_RQUOTA = false; Enable_UDP = false; }}
            NFSv4 {{ Graceless = true; RecoveryRoot = "{self.home}"; Only_Numeric_Owners = true; }}
            EXPORT {{ Export_Id = 1; Path = "{self.export}"; Pseudo = /x; Access_Type = RW;
                      Squash = none; SecType = sys; FSAL {{ Name = VFS; }} }}
        """)
        self.run(speed_program(), "tree", self.export)
        # libnfs 4.0 reads past the end of a link target whose length is a multiple of four.
        for link in list(self.export.rglob("to_*")):
            link.unlink()
            link.symlink_to("./" + link.name.removeprefix("to_"))
        self.serve("ganesha.nfsd", "-F", "-f", config, "-L", "STDERR", "-p", self.home / "pid")
