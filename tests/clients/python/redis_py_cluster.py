"""redis-py's cluster client. Usage: redis_py_cluster.py PORT NODES_EXPECTED"""

import sys

from checks import equal
from redis.cluster import RedisCluster

PORT, NODES = map(int, sys.argv[1:])
client = RedisCluster(host="127.0.0.1", port=PORT)
ports = [node.port for node in client.get_primaries()]
equal(len(ports), NODES)
assert PORT in ports, ports

values = {f"key:{number}".encode(): str(number).encode() for number in range(300)}
client.mset_nonatomic(values)
for _ in range(3):
    equal(client.mget_nonatomic(list(values)), list(values.values()))
    equal([client.get(key) for key in values], list(values.values()))
equal(set(client.scan_iter("key:*")), set(values))
equal(client.dbsize(target_nodes=RedisCluster.PRIMARIES), len(values))

pipe = client.pipeline()
for key in values:
    pipe.incr(key)
equal(pipe.execute(), list(range(1, 301)))

with client.pipeline(transaction=True) as pipe:
    equal(pipe.incr("{a}x").incr("{a}y", 2).execute(), [1, 2])

with client.lock("lock", timeout=60):
    equal(client.exists("lock"), 1)

subscriber = client.pubsub()
subscriber.subscribe("news")
equal(subscriber.get_message(timeout=30)["type"], "subscribe")
client.publish("news", "hello")
equal(subscriber.get_message(timeout=30)["data"], b"hello")

equal(client.delete(*values), len(values))
