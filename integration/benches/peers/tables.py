"""Turns each section's figures into its Markdown table."""

from collections.abc import Callable, Iterable

Figures = dict[str, float]
MIB = 1 << 20

# How many times as fast as the better peer each row should be, at +1 ms.
SPEED_UPS = {
    "untar": 3,
    "rm -r": 1.5,
    "find -ls, cold": 3,
    "read every file, cold": 5,
    "Python imports, cold": 2.5,
    "git status, cold": 8,
    "write 512 MiB": 1,
    "read 512 MiB, cold": 1,
}
WARM_ROWS = [f"{name}, warm" for name in ("find -ls", "read every file", "Python imports", "git status")]
STALE = "stale answers of 5"


def number(value: float) -> str:
    """Three significant digits, with no exponent."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:g}"


def at_least(value: float, target: float, unit: str = "×") -> list[str]:
    return [f"{number(value)}{unit}", f"≥ {target:g}{unit}" + ("" if value >= target else " **missed**")]


def at_most(value: float, target: float, unit: str = "×") -> list[str]:
    return [f"{number(value)}{unit}", f"≤ {target:g}{unit}" + ("" if value <= target else " **missed**")]


def table(header: str, rows: Iterable[list[str]]) -> str:
    lines = [header.split("|"), ["---"] * len(header.split("|")), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def lookups(f: Figures) -> str:
    def row(label: str, ours: str, rival: str, theirs: str, verdict: Callable[[float], list[str]]) -> list[str]:
        unit = " µs" if ours.endswith("_us") else "/s"
        tls = number(f[f"tls_{ours}"]) + unit if f"tls_{ours}" in f else ""
        against = f"{rival}, {number(f[theirs])}{unit}"
        return [label, number(f[ours]) + unit, tls, against, *verdict(f[ours] / f[theirs])]

    def tail(label: str, name: str) -> list[str]:
        ours, tls = (f"{number(f[prefix + name])} µs" for prefix in ("", "tls_"))
        above = at_most((f[name] - f["p99_idle_us"]) / 1000, 5, " ms more")
        return [label, ours, tls, f"idle, {number(f['p99_idle_us'])} µs", *above]

    echo, nfs, busy = "empty tonic stream", "Ganesha", "ganesha_64_per_s"
    rows = [
        row("one at a time", "lookup_us", echo, "echo_us", lambda r: at_most(r, 1.25)),
        row("one at a time", "lookup_us", nfs, "ganesha_us", lambda r: at_most(r, 1)),
        row("3 symlinks, +1 ms", "linked_1ms_us", nfs, "ganesha_linked_1ms_us", lambda r: at_least(1 / r, 7)),
        row("64 in flight", "lookup_64_per_s", echo, "echo_64_per_s", lambda r: at_least(r, 0.5)),
        row("64 in flight", "lookup_64_per_s", nfs, busy, lambda r: at_least(r, 12)),
        row("`--json lookup --stdin`", "command_per_s", nfs, busy, lambda r: at_least(r, 20)),
        row("`lookup_many`", "many_per_s", nfs, busy, lambda r: at_least(r, 60)),
        row("inside the server", "walk_per_s", "the kernel's stat", "kernel_stat_per_s", lambda r: at_least(r, 1)),
        row("the same, two threads", "walk_two_threads_per_s", "one thread", "walk_per_s", lambda r: at_least(r, 1.8)),
        tail("99th percentile, reading a large file", "p99_reading_us"),
        tail("99th percentile, writing one", "p99_writing_us"),
    ]
    return table("|farwalk|with TLS|against|ratio|target", rows)


def speed_up(f: Figures, row: str) -> float:
    return min(f[f"Sshfs/{row}"], f[f"JuiceFs/{row}"]) / f[f"Farwalk/{row}"]


def race(f: Figures, verdict: Callable[[str], list[str]]) -> str:
    def times(row: str) -> list[str]:
        return [row, *(number(f[f"{name}/{row}"]) for name in ("Local", "Farwalk", "FarwalkTls", "Sshfs", "JuiceFs"))]

    rows = [times(row) + verdict(row) for row in [*SPEED_UPS, *WARM_ROWS]] + [[*times(STALE), "", ""]]
    return table("seconds|local disk|farwalk|with TLS|sshfs|JuiceFS|ratio|target", rows)


def mounts(f: Figures) -> str:
    def verdict(row: str) -> list[str]:
        if row in SPEED_UPS:
            return at_least(speed_up(f, row), SPEED_UPS[row])
        return at_most(f[f"Farwalk/{row}"] / f[f"Local/{row}"], 2, "× local")

    return race(f, verdict)


def loopback(f: Figures) -> str:
    return race(f, lambda row: at_least(speed_up(f, row), 1))


def distant(f: Figures) -> str:
    names = [row.removesuffix(", cold") for row in f if row.endswith(", cold")]
    rows = (
        [name, *(number(f[row]) if row in f else "" for row in (f"{name}, cold", f"{name}, warm"))] for name in names
    )
    return table("seconds|cold|warm", rows)


def storage(f: Figures) -> str:
    def row(label: str, ours: str, rival: str, theirs: str, unit: str, target: float | None) -> list[str]:
        scale, ratio = MIB if unit == "MiB" else 1, f[ours] / f[theirs]
        verdict = at_most(ratio, target) if target else [f"{number(ratio)}×", ""]
        return [label, f"{number(f[ours] / scale)} {unit}", f"{rival}, {number(f[theirs] / scale)} {unit}", *verdict]

    rows = [
        row("`put -a /usr/include`", "put_s", "`cp -a` and `sync`", "cp_s", "s", 3),
        row("one durable create", "create_us", "an append and a sync", "append_and_sync_us", "µs", None),
        ["creates, 64 in flight", f"{number(f['create_64_per_s'])}/s", "", "", ""],
        row("space after the overwrites", "settled_bytes", "a fresh copy", "fresh_bytes", "MiB", 2),
        row("reading it after them", "settled_read_s", "a fresh copy", "fresh_read_s", "s", 2),
    ]
    return table("|farwalk|against|ratio|target", rows)


def files(f: Figures) -> str:
    def row(label: str, name: str, limit: float | None = None, unit: str = "", scale: float = 1) -> list[str]:
        small, large = f[f"small_{name}"] / scale, f[f"large_{name}"] / scale
        target = at_most(max(small, large), limit, unit)[1] if limit else ""
        return [label, number(small) + unit, number(large) + unit, target]

    def kept(label: str, name: str) -> list[str]:
        share, target = at_least(100 * f[f"large_{name}"] / f[f"small_{name}"], 70, "%")
        return [label, f"{number(f[f'small_{name}'])}/s", f"{number(f[f'large_{name}'])}/s ({share})", target]

    rows = [
        kept("creates, 64 in flight", "create_per_s"),
        kept("warm lookups, 64 in flight", "warm_lookup_per_s"),
        row("cold lookups, 64 in flight", "cold_lookup_per_s", unit="/s"),
        row("the server's peak memory", "peak_bytes", 512, " MiB", MIB),
        row("disk for an empty file", "disk_bytes_per_file", 400, " bytes"),
        row("first answer after a clean start", "clean_start_s", 1, " s"),
        row("first answer after kill -9", "start_after_kill_s", 5, " s"),
        ["memory for a cached name and its vnode", "", *at_most(f["cached_name_bytes"], 300, " bytes")],
    ]
    return table("|1 million files|10 million|target", rows)


def sizes(f: Figures) -> str:
    def row(label: str, run: str, server: str) -> list[str]:
        client, held = f[f"{run}_peak_bytes"] / MIB, f[f"{server}_peak_bytes"] / MIB
        target = at_most(max(client, held), 512, " MiB")[1]
        return [label, f"{number(f[f'{run}_s'])} s", f"{number(client)} MiB", f"{number(held)} MiB", target]

    rows = [
        row("`ls -l` of 100,000 names", "small_listing", "server"),
        row("`ls -l` of 1,000,000 names", "large_listing", "server"),
        row("`put` of 20 GiB", "file_put", "file_server"),
        row("`cat` of 20 GiB", "file_cat", "file_server"),
    ]
    return table("|time|the client's peak memory|the server's|target", rows)


def sessions(f: Figures) -> str:
    early, late = (f"{number(f[name] / MIB)} MiB" for name in ("early_bytes", "late_bytes"))
    return table("sessions|errors|the server's memory at 1:00|at 4:45", [["1,000", number(f["errors"]), early, late]])


def cluster(f: Figures) -> str:
    def rate(label: str, name: str, rival: str, target: float) -> list[str]:
        ours, theirs = f[f"{name}_per_s"], f[f"rival_{name}_per_s"]
        return [label, f"{number(ours)}/s", f"{rival}, {number(theirs)}/s", *at_least(ours / theirs, target)]

    def failover(signal: str, target: float) -> list[str]:
        seconds, verdict = at_most(f[f"{signal.lower()}_s"], target, " s")
        return [f"failover after SIG{signal}", seconds, "", "", verdict]

    rows = [
        rate("warm lookups", "lookup", "the embedded store", 0.9),
        rate("creates in one directory", "create", "JuiceFS", 3),
        rate("creates in 65 directories", "spread_create", "JuiceFS", 3),
        failover("TERM", 2),
        failover("KILL", 15),
        failover("STOP", 15),
    ]
    return table("|PostgreSQL and S3|against|ratio|target", rows)


TABLES = {
    each.__name__: each for each in (lookups, mounts, loopback, distant, storage, files, sizes, sessions, cluster)
}
