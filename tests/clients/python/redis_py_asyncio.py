"""redis-py's asyncio client, with its defaults. Usage: redis_py_asyncio.py PORT"""

import asyncio
import contextlib
import sys

from checks import equal
from redis.asyncio import Redis


async def concurrent_tasks(client):
    async def write_then_read(number):
        for version in range(5):
            value = f"{number}:{version}".encode()
            await client.set(f"task:{number}", value)
            for _ in range(4):
                equal(await client.get(f"task:{number}"), value)

    await asyncio.gather(*map(write_then_read, range(30)))


async def lock(client):
    async def count():
        async with client.lock("lock", timeout=60, sleep=0.002):
            await client.set("guarded", int(await client.get("guarded") or 0) + 1)

    await asyncio.gather(*(count() for _ in range(20)))
    equal(await client.get("guarded"), b"20")


async def transaction(client):
    async with client.pipeline() as pipe:
        await pipe.watch("{a}hash")
        pipe.multi()
        pipe.hset("{a}hash", "field", 1).hgetall("{a}hash")
        equal(await pipe.execute(), [1, {b"field": b"1"}])


async def cancelled_pop(client):
    """Cancelling closes the connection, and the next command must not get the pop's reply."""
    with contextlib.suppress(asyncio.TimeoutError):
        await asyncio.wait_for(client.blpop(["abandoned"], timeout=0), 0.1)
    equal(await client.echo("mine"), b"mine")
    popped = asyncio.create_task(client.blpop(["queue"], timeout=0))
    await client.rpush("queue", "job")
    equal(tuple(await popped), (b"queue", b"job"))


async def message_then_payload(client):
    async with client.pubsub() as subscriber:
        await subscriber.subscribe("changes")
        equal((await subscriber.get_message(timeout=30))["type"], "subscribe")
        for version in range(20):
            await client.set("payload", version)
            await client.publish("changes", version)
            message = await subscriber.get_message(timeout=30)
            equal(await client.get("payload"), message["data"])


async def main():
    async with Redis(host="127.0.0.1", port=int(sys.argv[1])) as client:
        for work in (concurrent_tasks, lock, transaction, cancelled_pop, message_then_payload):
            await work(client)


asyncio.run(main())
