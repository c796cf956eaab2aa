"""redis-py's blocking client. Usage: redis_py.py PORT PROTOCOL"""

import sys
from concurrent.futures import ThreadPoolExecutor

import redis
from checks import equal, raises

PORT, PROTOCOL = map(int, sys.argv[1:])
client = redis.Redis(host="127.0.0.1", port=PORT, protocol=PROTOCOL)


def in_threads(count, work):
    with ThreadPoolExecutor(count) as pool:
        for future in [pool.submit(work) for _ in range(count)]:
            future.result()


def strings():
    binary = bytes(range(256)) * 4096
    assert client.set("{a}binary", binary, ex=100)
    equal(client.get("{a}binary"), binary)
    assert 0 < client.ttl("{a}binary") <= 100
    equal(client.set("{a}binary", "other", nx=True), None)
    for version in (b"1", b"2", b"3"):
        client.mset({"{a}x": version, "{a}y": version})
        for _ in range(20):
            equal(client.get("{a}x"), version)
            equal(client.mget("{a}x", "{a}none", "{a}y"), [version, None, version])
    equal(client.incrbyfloat("{a}x", 0.5), 3.5)
    with raises(redis.ResponseError, "WRONGTYPE"):
        client.lpush("{a}x", "item")


def collections():
    client.hset("{a}hash", mapping={"name": "Zoë", "visits": 1})
    client.rpush("{a}list", "a", "b", "c")
    client.sadd("{a}set", "a", "b")
    client.zadd("{a}ranks", {"low": 1.5, "high": float("inf")})
    for _ in range(3):
        equal(client.hgetall("{a}hash"), {b"name": "Zoë".encode(), b"visits": b"1"})
        equal(client.lrange("{a}list", 0, -1), [b"a", b"b", b"c"])
        equal(set(client.smembers("{a}set")), {b"a", b"b"})
        ranks = client.zrange("{a}ranks", 0, -1, withscores=True)
        equal([tuple(pair) for pair in ranks], [(b"low", 1.5), (b"high", float("inf"))])


def streams():
    client.xgroup_create("{a}events", "workers", mkstream=True)
    entry = client.xadd("{a}events", {"kind": "click"})
    delivered = client.xreadgroup("workers", "first", {"{a}events": ">"}, block=4000)
    assert repr((entry, {b"kind": b"click"})) in repr(delivered), delivered
    equal(client.xpending("{a}events", "workers")["pending"], 1)
    equal(client.xack("{a}events", "workers", entry), 1)


def pipelines_and_scan():
    keys = {f"scan:{number}".encode() for number in range(2000)}
    with client.pipeline(transaction=False) as pipe:
        for key in keys:
            pipe.set(key, key).get(key)
        equal(pipe.execute(), [reply for key in keys for reply in (True, key)])
    equal(set(client.scan_iter("scan:*", count=100)), keys)
    equal(client.pipeline().incr("{a}n").incr("{a}n").get("{a}n").execute(), [1, 2, b"2"])


def watch():
    with client.pipeline() as pipe, raises(redis.WatchError):
        pipe.watch("{a}balance")
        client.set("{a}balance", 0)
        pipe.multi()
        pipe.set("{a}balance", -1).execute()

    def deposit(pipe):
        balance = int(pipe.get("{a}balance"))
        pipe.multi()
        pipe.set("{a}balance", balance + 1)

    in_threads(4, lambda: [client.transaction(deposit, "{a}balance") for _ in range(25)])
    equal(client.get("{a}balance"), b"100")


def lock():
    def count():
        for _ in range(25):
            with client.lock("lock", timeout=60, sleep=0.002) as held:
                client.set("guarded", int(client.get("guarded") or 0) + 1)
                assert held.extend(1)

    in_threads(4, count)
    equal(client.get("guarded"), b"100")
    equal(client.exists("lock"), 0)


def scripts():
    append = client.register_script("return redis.call('APPEND', KEYS[1], ARGV[1])")
    equal(append(["{a}log"], ["one"]), 3)
    equal(client.get("{a}log"), b"one")
    client.script_flush()
    equal(append(["{a}log"], ["two"]), 6)
    equal(client.get("{a}log"), b"onetwo")


def blocking_pop():
    equal(client.blpop(["{a}queue"], timeout=0.05), None)
    with ThreadPoolExecutor() as pool:
        popped = pool.submit(client.blpop, ["{a}queue"], timeout=0)
        client.rpush("{a}queue", "job")
        equal(tuple(popped.result()), (b"{a}queue", b"job"))


def publish_and_subscribe():
    with client.pubsub() as subscriber:

        def receive():
            message = subscriber.get_message(timeout=30)
            return message["type"], message["channel"], message["data"]

        subscriber.subscribe("news")
        equal(receive(), ("subscribe", b"news", 1))
        subscriber.psubscribe("sport.*")
        equal(receive(), ("psubscribe", b"sport.*", 2))
        client.publish("news", "hello")
        equal(receive(), ("message", b"news", b"hello"))
        client.publish("sport.chess", "mate")
        equal(receive(), ("pmessage", b"sport.chess", b"mate"))
        subscriber.unsubscribe("news")
        equal(receive(), ("unsubscribe", b"news", 1))


def introspection():
    named = redis.Redis(host="127.0.0.1", port=PORT, protocol=PROTOCOL, client_name="reporter")
    equal(named.client_info()["name"], "reporter")
    assert "reporter" in [entry["name"] for entry in client.client_list()]
    assert int(client.info()["redis_version"].split(".")[0]) >= 7
    equal(client.config_get("maxmemory-policy"), {"maxmemory-policy": "noeviction"})


strings()
collections()
streams()
pipelines_and_scan()
watch()
lock()
scripts()
blocking_pop()
publish_and_subscribe()
introspection()
