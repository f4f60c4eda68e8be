"""Each section's run. A section's figures come from one run, and only they may be compared."""

import os
import statistics
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import mounts
from systems import FARWALK, HERE, Farwalk, FarwalkTls, Ganesha, JuiceFs, Local, Sshfs, speed_program

Figures = dict[str, float]


def speed(*arguments: str, prefix: str = "") -> Figures:
    """Runs one of the Rust benchmarks."""
    output = subprocess.check_output([speed_program(), *arguments], env=os.environ | {"FARWALK": FARWALK})
    return {prefix + name: float(value) for name, value in (line.split("\t") for line in output.decode().splitlines())}


def ganesha() -> Figures:
    with Ganesha() as server:
        client = server.home / "nfs_stat"
        server.run("cc", "-O2", HERE / "nfs_stat.c", "-lnfs", "-o", client)

        def rate(paths: str, count: int, in_flight: int) -> float:
            url = f"nfs://127.0.0.1/x?version=4&nfsport={server.port}"
            command = [str(client), url, str(count), str(in_flight)]
            listed = (server.export / paths).read_bytes()
            return statistics.median(float(subprocess.check_output(command, input=listed)) for _ in range(3))

        figures = {"ganesha_64_per_s": rate("plain", 20000, 64), "ganesha_us": 1e6 / rate("plain", 9000, 1)}
        server.set_delay(1000)
        return figures | {"ganesha_linked_1ms_us": 1e6 / rate("linked", 100, 1)}


def lookups() -> Figures:
    return speed("walk") | ganesha() | speed("lookups") | speed("lookups", "tls", prefix="tls_")


def race(delay_us: int) -> Figures:
    figures: Figures = {}
    with tempfile.TemporaryDirectory() as scratch:
        mounts.prepare(Path(scratch))
        for kind in (Local, Farwalk, FarwalkTls, Sshfs, JuiceFs):
            with kind(delay_us) as system:
                figures |= {f"{kind.__name__}/{row}": time for row, time in mounts.race(system, Path(scratch)).items()}
    return figures


def distant() -> Figures:
    with tempfile.TemporaryDirectory() as scratch, Farwalk() as system:
        mounts.prepare(Path(scratch))
        mounts.fill(system, Path(scratch))
        system.set_delay(20_000)
        return mounts.read(system)


def storage() -> Figures:
    times: dict[str, list[float]] = {"cp_s": [], "put_s": []}
    with Farwalk() as system:
        put = f"XDG_CONFIG_HOME=$PWD {FARWALK} --server 127.0.0.1:{system.port} put -a /usr/include"
        for turn in range(5):
            os.sync()
            times["cp_s"].append(mounts.timed(f"cp -a /usr/include copy{turn}; sync", system.home))
            times["put_s"].append(mounts.timed(f"{put} /copy{turn}", system.home))
    return {name: statistics.median(each) for name, each in times.items()} | speed("commits") | speed("overwrites")


SECTIONS: dict[str, Callable[[], Figures]] = {
    "lookups": lookups,
    "mounts": lambda: race(1000),
    "loopback": lambda: race(0),
    "distant": distant,
    "storage": storage,
    "files": lambda: speed("files", "10000000"),
    "sizes": lambda: speed("directory", "1000000") | speed("large-file", "20", prefix="file_"),
    "sessions": lambda: speed("sessions", "300"),
    "cluster": lambda: speed("cluster"),
}
