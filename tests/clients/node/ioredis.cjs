// ioredis, with its defaults. Usage: ioredis.cjs PORT
const assert = require("node:assert/strict");
const { once } = require("node:events");
const Redis = require("ioredis");

const range = (length) => [...Array(length).keys()];

async function oneConnectionForEverything(client) {
  await Promise.all(
    range(200).map(async (number) => {
      for (const version of range(3)) {
        const value = `${number}:${version}`;
        const [, read] = await Promise.all([client.set(`key:${number}`, value), client.get(`key:${number}`)]);
        assert.equal(read, value);
      }
    }),
  );
  await client.set("popular", "yes");
  for (let read = 0; read < 20; read++) assert.equal(await client.get("popular"), "yes");
  const scanned = new Set((await client.scanStream({ match: "key:*", count: 50 }).toArray()).flat());
  assert.equal(scanned.size, 200);
}

async function types(client) {
  const binary = Buffer.from(range(256));
  await client.set("binary", binary);
  await client.hset("hash", { name: "Zoë" });
  await client.zadd("ranks", 1.5, "low", 2, "high");
  for (let read = 0; read < 3; read++) {
    assert.deepEqual(await client.getBuffer("binary"), binary);
    assert.deepEqual(await client.hgetall("hash"), { name: "Zoë" });
    assert.deepEqual(await client.zrange("ranks", 0, -1, "WITHSCORES"), ["low", "1.5", "high", "2"]);
  }
  await assert.rejects(client.incr("hash"), /WRONGTYPE/);
}

async function transactions(client, other) {
  const replies = await client.multi().set("{a}n", 1).lpop("{a}n").incr("{a}n").exec();
  assert.deepEqual([replies[0], replies[2]], [[null, "OK"], [null, 2]]);
  assert.match(replies[1][0].message, /WRONGTYPE/);
  await client.watch("{a}n");
  await other.incr("{a}n");
  assert.equal(await client.multi().set("{a}n", 0).exec(), null);
  assert.equal(await client.get("{a}n"), "3");
}

async function scripts(client) {
  const lua = "return redis.call('INCRBY', KEYS[1], cjson.decode(ARGV[1]).by)";
  client.defineCommand("addJson", { numberOfKeys: 1, lua });
  assert.deepEqual(await client.pipeline().addJson("sum", '{"by":2}').get("sum").exec(), [[null, 2], [null, "2"]]);
  assert.equal(await client.addJson("sum", '{"by":3}'), 5);
}

async function blockingAndMessages(client, other) {
  const popped = other.brpop("queue", 0);
  await client.lpush("queue", "job");
  assert.deepEqual(await popped, ["queue", "job"]);

  await other.subscribe("news");
  const message = once(other, "message");
  await client.publish("news", "hello");
  assert.deepEqual(await message, ["news", "hello"]);
  await other.unsubscribe();
  assert.equal(await other.get("popular"), "yes");
}

async function main() {
  const client = new Redis(Number(process.argv[2]), "127.0.0.1");
  const other = client.duplicate();
  for (const connection of [client, other]) {
    // The library would hide both by connecting again.
    connection.on("error", assert.ifError).on("reconnecting", () => assert.fail("the connection was lost"));
  }
  for (const work of [oneConnectionForEverything, types, transactions, scripts, blockingAndMessages]) {
    await work(client, other);
  }
  await Promise.all([client.quit(), other.quit()]);
}

require("./run.cjs")(main);
