"""`policy simulate` beside awk counting the same log by address and minute."""

import os
import random
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from bench.rounds import Spread, at_least
from lab.cli import BINARY
from lab.commands import Argument

LINES = 1_000_000
ROUNDS = 5
POLICY = "version: 1\nlimits: {ip: {rate: 1/s, burst: 10}}\nroutes: [{limits: [ip]}]\n"
COUNT = "{ count[$1 substr($4, 2, 17)]++ } END { for (key in count) n++; print n }"
# Split at quotes, the time is the 4th field and the address the 8th.
COUNT_JSON = "{ count[$8 substr($4, 1, 16)]++ } END { for (key in count) n++; print n }"
AGENT = "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0"

Line = Callable[[time.struct_time, str, str], str]


def combined_line(moment: time.struct_time, client: str, target: str) -> str:
    stamp = time.strftime("%d/%b/%Y:%H:%M:%S +0000", moment)
    request = f'"GET {target} HTTP/1.1" 200 5120'
    return f'{client} - - [{stamp}] {request} "https://example.com/" "{AGENT}"\n'


def json_line(moment: time.struct_time, client: str, target: str) -> str:
    stamp = time.strftime("%Y-%m-%dT%H:%M:%S+00:00", moment)
    return (
        f'{{"time":"{stamp}","remote_addr":"{client}","request":"GET {target} HTTP/1.1",'
        '"status":200,"body_bytes_sent":5120,"http_referer":"https://example.com/",'
        f'"http_user_agent":"{AGENT}"}}\n'
    )


def write_log(file: Path, lines: int, line: Line) -> None:
    """A hundred requests a second, from some 20,000 clients of whom a few are heavy."""
    dice = random.Random(1)
    with file.open("w") as log:
        for second in range(lines // 100):
            moment = time.gmtime(1_800_000_000 + second)
            for _ in range(100):
                client = int(20_000 * dice.random() ** 3)
                target = f"/items/{dice.randrange(9999)}?page=2"
                log.write(line(moment, f"10.0.{client >> 8}.{client & 255}", target))


def measure(*command: Argument) -> tuple[float, float, float]:
    """Seconds, CPU-seconds and the most MiB resident."""
    started = time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        raise RuntimeError(f"{command[0]} failed")
    return time.monotonic() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def compare(kind: str, line: Line, awk_arguments: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        policy, short, long = (Path(folder) / name for name in ("policy.yaml", "short", "long"))
        policy.write_text(POLICY)
        write_log(short, LINES // 4, line)
        write_log(long, LINES, line)
        simulate: list[Argument] = [BINARY, "policy", "simulate", "-f", policy]
        commands: dict[str, list[Argument]] = {
            "rlbpf": [*simulate, long],
            "awk": ["awk", *awk_arguments, long],
            "rlbpf, a quarter": [*simulate, short],
        }
        rounds = [[measure(*command) for command in commands.values()] for _ in range(ROUNDS)]
    print(f"{LINES:,} {kind + ' lines':14}  seconds  CPU, s  RSS, MiB")
    results = [
        [statistics.median(each[command][figure] for each in rounds) for figure in range(3)]
        for command in range(len(commands))
    ]
    for name, (seconds, cpu, memory) in zip(commands, results, strict=True):
        print(f"  {name:22}{seconds:9.2f}{cpu:8.2f}{memory:10.1f}")
    speed = Spread(awk[0] / ours[0] for ours, awk, _ in rounds)
    print("  speed, to awk:", at_least(speed, 1.0))


def main() -> None:
    compare("combined", combined_line, [COUNT])
    compare("JSON", json_line, ['-F"', COUNT_JSON])


if __name__ == "__main__":
    main()
