// npm run soak -- [RUNTIME...]: holds 5,000 tunnels open while 200,000 more come and go with faults, on loopback.
// HELD and CHURN change the counts. It needs Linux, and a limit of 11,000 descriptors or more.

import { spawn } from "node:child_process";
import { once } from "node:events";
import net from "node:net";
import process from "node:process";
import { createInterface } from "node:readline";
import { BUNDLE, cleanEnvironment, commandFor } from "../../scripts/runtimes.ts";
import { assert, assertEquals } from "../support/assert.ts";
import { connectHead, digest, noise } from "../support/peer.ts";
import { descriptors, LOOPBACK_FLAGS, residentKb } from "../support/processes.ts";
import { dial, freePort, listening } from "../support/sockets.ts";
import { eventually } from "../support/test.ts";

const HELD = Number(process.env.HELD ?? 5000);
const CHURN = Number(process.env.CHURN ?? 200_000);
const AT_A_TIME = 48;
const DEADLINE_MS = 20 * 60_000;
const SAMPLES = 10;
const BYTES = noise(4_000_000);
/** Sockets here are closed by their users: a list of clean-ups for each would be a leak of the soak's own. */
const UNTRACKED = { defer() {} };

function payload(seed) {
  const size = seed % 997 === 0 ? 2_500_000 : seed % 41 === 0 ? 100_000 : 1 + seed * 31 % 3000;
  const start = seed * 7919 % (BYTES.length - size);
  return BYTES.subarray(start, start + size);
}

async function open(client, target) {
  client.send(connectHead(target));
  assertEquals(await client.status(), 200);
}

async function echoes(client, seed) {
  client.send(payload(seed));
  assertEquals(digest(await client.bytes(payload(seed).length)), digest(payload(seed)));
}

async function inParallel(count, task) {
  let next = 0;
  await Promise.all(Array.from({ length: AT_A_TIME }, async () => {
    while (next < count) await task(next++);
  }));
}

/** Each gives true if the proxy must have seen its request, and so owes a record. */
function episodes({ echo, resetting, dead }) {
  const refused = (text, status) => async (client) => {
    client.send(text);
    assertEquals(await client.status(), status);
    return true;
  };
  const clean = async (client, seed) => {
    await open(client, echo);
    client.send(payload(seed)).then(() => client.end());
    assertEquals([digest(await client.bytes(Infinity)), client.ending], [digest(payload(seed)), "fin"]);
    return true;
  };
  return [
    ...Array(8).fill(clean),
    (client) => client.reset(),
    (client) => client.send("CONNECT 127.").then(() => client.reset()),
    (client) => client.send(`${connectHead(echo)}early`).then(() => client.reset()),
    async (client, seed) => {
      await open(client, echo);
      await echoes(client, seed);
      await client.send(payload(seed + 1).subarray(0, 100_000));
      client.reset();
      return true;
    },
    async (client) => {
      await open(client, resetting);
      client.send("x");
      assertEquals(await client.text(), "");
      return true;
    },
    refused(connectHead("denied.test:443"), 403),
    refused(connectHead(dead), 502),
    refused("\x16\x03\x01", 400),
  ];
}

async function soak(runtime, t) {
  const server = (serve) => listening(t, net.createServer({ allowHalfOpen: true, noDelay: true }, serve));
  const echo = `127.0.0.1:${await server((socket) => socket.pipe(socket))}`;
  const resetting = `127.0.0.1:${await server((socket) => socket.once("data", () => socket.resetAndDestroy()))}`;
  // Nothing listens on this address, whichever ports are in use on 127.0.0.1.
  const plays = episodes({ echo, resetting, dead: `127.0.0.3:${await freePort()}` });

  const [program, ...args] = commandFor(runtime, BUNDLE);
  const flags = [...LOOPBACK_FLAGS, "-p", "0", "--allow", "127.0.0.0/8", "--dns", `127.0.0.1:${await freePort()}`];
  const child = spawn(program, [...args, ...flags], { env: cleanEnvironment(), timeout: DEADLINE_MS });
  t.defer(() => child.kill("SIGKILL"));
  const port = Number(/:(\d+)/.exec((await once(child.stderr, "data"))[0])[1]);
  let records = 0;
  createInterface(child.stdout).on("line", (line) => records += Number(Boolean(JSON.parse(line).id)));
  const play = async (episode, seed) => {
    const client = await dial(UNTRACKED, port, { from: `127.0.1.${1 + seed % 200}` });
    const owesRecord = await episode(client, seed);
    client.close();
    return owesRecord;
  };

  // A runtime opens a few descriptors of its own at first use.
  await play(plays[0], 0);
  await eventually(() => records === 1);
  const startedAt = Date.now();
  const before = descriptors(child.pid);
  const held = [];
  await inParallel(HELD, async () => {
    const client = await dial(UNTRACKED, port);
    held.push(client);
    await open(client, echo);
  });

  const memory = [];
  let owed = 1 + HELD;
  await inParallel(CHURN, async (seed) => {
    if (await play(plays[Math.imul(seed, 2654435761) >>> 28], seed)) owed++;
    if ((seed + 1) % Math.floor(CHURN / SAMPLES) === 0) memory.push(Math.round(residentKb(child.pid) / 1000));
  });
  await inParallel(HELD, (index) => echoes(held[index], index).then(() => held[index].close()));
  await eventually(() => descriptors(child.pid) <= before);
  const after = descriptors(child.pid);
  child.kill("SIGTERM");
  assertEquals((await once(child, "close"))[0], 0);

  console.log(
    `| ${runtime} | ${Math.round((Date.now() - startedAt) / 1000)} s | ${records} | ${before}, ${after} | ${
      memory.join(", ")
    } |`,
  );
  assert(owed <= records && records <= 1 + HELD + CHURN, `${records} records for ${owed} requests`);
  assert(Math.max(...memory.slice(-3)) <= 1.15 * Math.max(...memory.slice(2, 6)), "memory does not level off");
}

console.log(
  "| Runtime | Time | Records | Descriptors before, after | Resident MB at each tenth |\n| --- | --: | --: | --: | --- |",
);
for (const runtime of process.argv.length > 2 ? process.argv.slice(2) : ["node20", "node24", "deno", "bun"]) {
  const cleanUps = [];
  try {
    await soak(runtime, { defer: (cleanUp) => cleanUps.push(cleanUp) });
  } finally {
    for (const cleanUp of cleanUps) cleanUp();
  }
}
