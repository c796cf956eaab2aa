// node-redis, with its defaults. Usage: node_redis.cjs PORT
const assert = require("node:assert/strict");
const { createClient, WatchError } = require("redis");

async function types(client) {
  const keys = Array.from({ length: 500 }, (_, number) => `key:${number}`);
  await Promise.all(keys.map((key) => client.set(key, key, { expiration: { type: "EX", value: 100 } })));
  await client.hSet("hash", { name: "Zoë", visits: 1 });
  await client.zAdd("ranks", [{ score: 1.5, value: "low" }, { score: 2, value: "high" }]);
  for (let read = 0; read < 3; read++) {
    assert.deepEqual(await Promise.all(keys.map((key) => client.get(key))), keys);
    assert.deepEqual({ ...(await client.hGetAll("hash")) }, { name: "Zoë", visits: "1" });
    assert.deepEqual(await client.zRangeWithScores("ranks", 0, 0), [{ value: "low", score: 1.5 }]);
  }
  const scanned = new Set();
  for await (const page of client.scanIterator({ MATCH: "key:*", COUNT: 100 })) page.forEach((key) => scanned.add(key));
  assert.deepEqual(scanned, new Set(keys));
  await assert.rejects(client.incr("hash"), /WRONGTYPE/);
}

async function transactions(client, other) {
  assert.deepEqual(await client.multi().set("{a}n", "1").incr("{a}n").get("{a}n").exec(), ["OK", 2, "2"]);
  await client.watch("{a}n");
  await other.incr("{a}n");
  await assert.rejects(client.multi().set("{a}n", "0").exec(), WatchError);
  assert.equal(await client.eval("return redis.call('GET', KEYS[1])", { keys: ["{a}n"] }), "3");
}

async function blockingStreamRead(client, other) {
  const read = other.xRead({ key: "events", id: "0" }, { BLOCK: 0 });
  const id = await client.xAdd("events", "*", { kind: "click" });
  assert.deepEqual(JSON.parse(JSON.stringify(await read)), [
    { name: "events", messages: [{ id, message: { kind: "click" } }] },
  ]);
}

async function messages(client, other) {
  const kinds = [["subscribe", "publish"], ["pSubscribe", "publish"], ["sSubscribe", "sPublish"]];
  for (const [subscribe, publish] of kinds) {
    let deliver;
    const received = new Promise((resolve) => (deliver = resolve));
    await other[subscribe](`channel:${subscribe}`, (...message) => deliver(message));
    await client[publish](`channel:${subscribe}`, "hello");
    assert.deepEqual(await received, ["hello", `channel:${subscribe}`]);
  }
}

async function main() {
  const connect = () => createClient({ url: `redis://127.0.0.1:${process.argv[2]}` }).on("error", assert.ifError).connect();
  const [client, other] = await Promise.all([connect(), connect()]);
  for (const work of [types, transactions, blockingStreamRead, messages]) await work(client, other);
  await Promise.all([client.close(), other.close()]);
}

require("./run.cjs")(main);
