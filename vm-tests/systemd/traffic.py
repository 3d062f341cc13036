"""Makes the file /run/traffic and sends requests on new connections until that is removed.

It then prints how many had each status or error.
"""

import json
import sys
import time
from collections import Counter
from contextlib import closing
from http.client import HTTPConnection, HTTPException
from pathlib import Path

RUNNING = Path("/run/traffic")


def outcome_of_request(host: str) -> str:
    try:
        with closing(HTTPConnection(host, timeout=60)) as connection:
            connection.request("GET", "/")
            response = connection.getresponse()
            response.read()
            return str(response.status)
    except (OSError, HTTPException) as error:
        return repr(error)


def main() -> None:
    outcomes = Counter([outcome_of_request(sys.argv[1])])
    RUNNING.touch()
    while RUNNING.exists():
        outcomes[outcome_of_request(sys.argv[1])] += 1
        time.sleep(0.05)
    print(json.dumps(outcomes))


main()
