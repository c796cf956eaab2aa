"""Runs jobs on a real Celery worker. Usage: celery_jobs.py PORT [KEY_PREFIX]"""

import os
import subprocess
import sys

from checks import equal, raises

os.environ["BROKER_URL"] = f"redis://127.0.0.1:{sys.argv[1]}"
os.environ["KEY_PREFIX"] = "".join(sys.argv[2:])
WAIT = 60


def run_jobs():
    from celery import chain, chord, group
    from celery_app import add, app, fail, succeed_on_third_try, total

    equal(add.delay(2, 3).get(WAIT), 5)
    equal(group(add.s(n, n) for n in range(30))().get(WAIT), list(range(0, 60, 2)))
    equal(chain(add.s(1, 1), add.s(10), add.s(100))().get(WAIT), 112)
    equal(chord(add.s(n, 1) for n in range(10))(total.s()).get(WAIT), 55)
    equal(succeed_on_third_try.delay().get(WAIT), 2)
    with raises(ValueError, "as planned"):
        fail.delay().get(WAIT)
    equal(app.control.ping(limit=1, timeout=WAIT), [{"worker@test": {"ok": "pong"}}])


arguments = "-m celery --app celery_app worker --concurrency 2 --hostname worker@test"
worker = subprocess.Popen([sys.executable, *arguments.split()], cwd=os.path.dirname(__file__))
try:
    run_jobs()
finally:
    worker.terminate()
    status = worker.wait(WAIT)
equal(status, 0)
