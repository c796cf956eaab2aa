// Runs jobs on BullMQ. Usage: bullmq.cjs PORT [KEY_PREFIX]
const assert = require("node:assert/strict");
const { FlowProducer, Queue, QueueEvents, Worker } = require("bullmq");

const options = { connection: { host: "127.0.0.1", port: Number(process.argv[2]) }, prefix: process.argv[3] ?? "bull" };
const started = [];

async function perform(job) {
  started.push(job.name);
  if (job.name === "flaky" && job.attemptsMade < 2) throw new Error("try again");
  if (job.name === "broken") throw new Error("as planned");
  if (job.name === "parent") return Object.values(await job.getChildrenValues()).reduce((sum, value) => sum + value);
  await job.updateProgress(50);
  return job.data.number * 2;
}

async function main() {
  const queue = new Queue("work", options);
  const events = new QueueEvents("work", { ...options, lastEventId: "0" });
  const flows = new FlowProducer(options);
  const result = (job) => job.waitUntilFinished(events, 60_000);

  const waiting = [
    await queue.add("later", { number: 1 }, { priority: 9 }),
    await queue.add("sooner", { number: 2 }, { priority: 1 }),
  ];
  const worker = new Worker("work", perform, { ...options, concurrency: 4 });
  const parts = [worker, events, flows, queue];
  for (const part of parts) part.on("error", assert.ifError);
  queue.setMaxListeners(0);
  assert.deepEqual(await Promise.all(waiting.map(result)), [2, 4]);
  assert.deepEqual(started, ["sooner", "later"]);

  const numbers = [...Array(100).keys()];
  const jobs = await queue.addBulk(numbers.map((number) => ({ name: "bulk", data: { number } })));
  assert.deepEqual(await Promise.all(jobs.map(result)), numbers.map((number) => number * 2));
  assert.equal(started.filter((name) => name === "bulk").length, 100);

  assert.equal(await result(await queue.add("delayed", { number: 3 }, { delay: 100 })), 6);
  assert.equal(await result(await queue.add("flaky", { number: 4 }, { attempts: 3, backoff: 10 })), 8);
  await assert.rejects(result(await queue.add("broken", {})), /as planned/);

  const children = [5, 6].map((number) => ({ name: "child", queueName: "work", data: { number } }));
  assert.equal(await result((await flows.add({ name: "parent", queueName: "work", children })).job), 22);

  assert.deepEqual(await queue.getJobCounts("completed", "failed", "active"), { completed: 107, failed: 1, active: 0 });
  await worker.close();
  await queue.obliterate();
  assert.equal(await queue.getCompletedCount(), 0);
  await Promise.all(parts.map((part) => part.close()));
}

require("./run.cjs")(main);
