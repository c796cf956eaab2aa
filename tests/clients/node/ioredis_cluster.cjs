// ioredis's cluster client. Usage: ioredis_cluster.cjs PORT NODES_EXPECTED
const assert = require("node:assert/strict");
const { once } = require("node:events");
const { Cluster } = require("ioredis");

async function main() {
  const [port, nodes] = process.argv.slice(2).map(Number);
  const client = new Cluster([{ host: "127.0.0.1", port }]).on("error", assert.ifError);
  await once(client, "ready");
  const ports = client.nodes("master").map((node) => node.options.port);
  assert.equal(ports.length, nodes);
  assert.ok(ports.includes(port), `led to ${ports}`);

  const keys = Array.from({ length: 300 }, (_, number) => `key:${number}`);
  await Promise.all(keys.map((key) => client.set(key, key)));
  for (let read = 0; read < 3; read++) {
    assert.deepEqual(await Promise.all(keys.map((key) => client.get(key))), keys);
  }
  assert.deepEqual(await client.multi().set("{a}x", 1).incr("{a}x").exec(), [[null, "OK"], [null, 2]]);
  assert.equal(await client.eval("return redis.call('GET', KEYS[1])", 1, "{a}x"), "2");

  const subscriber = client.duplicate();
  await subscriber.subscribe("news");
  const message = once(subscriber, "message");
  await client.publish("news", "hello");
  assert.deepEqual(await message, ["news", "hello"]);
  await Promise.all([client.quit(), subscriber.quit()]);
}

require("./run.cjs")(main);
