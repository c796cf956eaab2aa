"""The application behind celery_jobs.py: Redis is its broker and its result store."""

import os

from celery import Celery

URL = os.environ["BROKER_URL"]
app = Celery("jobs", broker=URL, backend=URL)
if prefix := os.environ["KEY_PREFIX"]:
    app.conf.broker_transport_options = {"global_keyprefix": prefix}
    app.conf.result_backend_transport_options = {"global_keyprefix": prefix}


@app.task
def add(left, right):
    return left + right


@app.task
def total(numbers):
    return sum(numbers)


@app.task(bind=True)
def succeed_on_third_try(self):
    if self.request.retries < 2:
        raise self.retry(countdown=0)
    return self.request.retries


@app.task
def fail():
    raise ValueError("as planned")
