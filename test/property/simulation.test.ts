// The core under a fake clock and network, with splits, stalls, FINs, resets, slow hooks, reloads and shutdown at
// any stage. A run depends on its seed alone.

import { Buffer } from "node:buffer";
import fc from "fast-check";
import { capturedWayIn } from "../../core/inbound/captured.ts";
import { compile } from "../../core/options/config.ts";
import { Engine } from "../../core/server/engine.ts";
import { assert, assertEquals } from "../support/assert.ts";
import { FakeClock } from "../support/clock.ts";
import { FakeNetwork, never, socketPair } from "../support/memory.ts";
import { CHALLENGE_REPLY } from "../support/ntlm.ts";
import { basic, connectHead, noise, Peer } from "../support/peer.ts";
import { test } from "../support/test.ts";
import { LONG, runs } from "./runs.ts";

/** A deadline of the proxy's, below, is a minute. */
const LONG_STALL = 100_000;
const FOREVER = 1e8;
/** The routes that can succeed, and those of them on which the far side gets no head. */
const CARRIED = ["direct", "captured", "upstream", "plain"];
const BARE = ["direct", "captured"];

const pause = fc.oneof(
  { arbitrary: fc.constant(0), weight: 20 },
  { arbitrary: fc.nat(20), weight: 20 },
  fc.constant(LONG_STALL),
);
const rarely = (arbitrary) => fc.oneof({ arbitrary: fc.constant(undefined), weight: 4 }, arbitrary);
const mostly = (usual, ...others) => fc.oneof({ arbitrary: fc.constant(usual), weight: 3 }, fc.constantFrom(...others));

const side = fc.record({
  size: fc.oneof(fc.nat(8), fc.nat(1500)),
  writes: fc.array(fc.tuple(pause, fc.integer({ min: 1, max: 200 })), { maxLength: 5 }),
  readPauses: fc.array(pause, { maxLength: 3 }),
  ending: mostly("fin", "after the other", "never"),
  cut: rarely(fc.record({ at: fc.nat(50), how: fc.constantFrom("reset", "close") })),
});

const conversation = fc.record({
  start: fc.nat(30),
  route: mostly("direct", "upstream", "plain", "captured", "407", "denied", "private", "wrong login", "malformed"),
  hook: rarely(fc.oneof(pause, fc.constantFrom("throws", "hangs", "denies"))),
  lookup: rarely(fc.oneof(pause, fc.constantFrom("fails", "hangs"))),
  dial: rarely(fc.oneof(pause, fc.constantFrom("fails", "hangs"))),
  client: side,
  origin: side,
});

const scenario = fc.record({
  conversations: fc.array(conversation, { minLength: 1, maxLength: 4 }),
  sockets: fc.record({ capacity: fc.constantFrom(64, 4096), bare: fc.boolean(), reuse: fc.boolean() }),
  limits: fc.record({
    maxConnections: rarely(fc.constant(2)),
    maxPerClient: fc.constantFrom(undefined, 2, 9),
    maxBandwidth: rarely(fc.constant(5000)),
  }),
  upstreamAuth: fc.constantFrom(undefined, "basic", "ntlm"),
  reloadAt: rarely(fc.nat(60)),
  shutdown: rarely(fc.record({ at: fc.nat(60), grace: fc.nat(30) })),
});

/** Plays one end. Gives what it has sent and received so far, as it goes. */
function play(peer, script, { clock, prefix, payload }) {
  const seen = { peer, prefix, sent: 0, received: Buffer.alloc(0) };
  const wait = (ms) => ms > 0 && clock.sleep(ms);
  if (script.cut) clock.sleep(script.cut.at).then(() => peer[script.cut.how]());
  const reading = (async () => {
    for (let index = 0, part; (await wait(script.readPauses[index++]), part = await peer.chunk());) {
      seen.received = Buffer.concat([seen.received, part]);
    }
  })();
  (async () => {
    const bytes = Buffer.concat([Buffer.from(prefix), payload]);
    for (const [ms, size] of [...script.writes, [0, Infinity]]) {
      await wait(ms);
      const part = bytes.subarray(seen.sent, seen.sent + size);
      if (part.length > 0 && !await peer.send(part)) return;
      seen.sent += part.length;
    }
    if (script.ending === "after the other") await reading;
    if (script.ending !== "never") peer.end();
  })();
  return seen;
}

function behave(how, clock, signal) {
  if (how === "fails" || how === "throws") throw new Error("planned failure");
  return how === "hangs" ? never(signal) : typeof how === "number" && clock.sleep(how);
}

function requestFor({ route, client }, index) {
  const login = basic(route === "wrong login" ? "u:no" : "u:p");
  const host = `n${index}.${route === "denied" ? "bad" : "good"}.test`;
  if (route === "captured") return "";
  if (route === "plain") {
    return `PUT http://${host} HTTP/1.1\r\n${login}\r\nConnection: close\r\nContent-Length: ${client.size}\r\n\r\n`;
  }
  return connectHead(route === "malformed" ? host : `${host}:443`, login);
}

function start({ conversations, sockets, limits, upstreamAuth, reloadAt, shutdown }, clock) {
  const network = new FakeNetwork(sockets);
  const records = [];
  const options = {
    ...limits,
    ...Object.fromEntries(["head", "connect", "idle", "halfClose"].map((name) => [`${name}Timeout`, "1m"])),
    user: "u:p",
    upstreamAuth,
    deny: ".bad.test",
    onRecord: (record) => records.push(record),
    async decide({ host }) {
      const { hook, route } = conversations[host[1]];
      await behave(hook, clock);
      return hook === "denies"
        ? { deny: "no" }
        : route === "upstream" || route === "407"
        ? { upstream: `u:p@1.0.0.${host[1]}:443` }
        : undefined;
    },
  };
  const engine = new Engine(compile(options, network), network, { sharesTimer: true });
  const run = { engine, network, records, closed: !shutdown, plays: [] };
  if (reloadAt !== undefined) clock.sleep(reloadAt).then(() => engine.replaceConfig(compile(options, network)));
  if (shutdown) {
    clock.sleep(shutdown.at).then(() => engine.close({ grace: shutdown.grace })).then(() => run.closed = true);
  }

  conversations.forEach((plan, index) => {
    const address = `${plan.route === "private" ? 10 : 1}.0.0.${index}`;
    const current = run.plays[index] = {
      address,
      up: noise(plan.client.size, index),
      down: noise(plan.origin.size, ~index),
    };
    const key = `${address} ${plan.route === "plain" ? 80 : 443}`;
    for (const kind of ["good", "bad"]) {
      network.names.set(
        `n${index}.${kind}.test`,
        async ({ signal }) => (await behave(plan.lookup, clock, signal), [address]),
      );
    }
    network.delays.set(key, (signal) => behave(plan.dial, clock, signal));
    network.listeners.set(key, (socket) => {
      const challenge = upstreamAuth === "ntlm" && plan.route !== "plain" ? CHALLENGE_REPLY : "";
      const head = `HTTP/1.1 ${plan.route === "407" ? 407 : 200} OK\r\nContent-Length: ${plan.origin.size}\r\n\r\n`;
      const prefix = BARE.includes(plan.route) ? "" : challenge + head;
      current.origin = play(new Peer(socket), plan.origin, { clock, prefix, payload: current.down });
    });
    clock.sleep(plan.start).then(() => {
      const [near, far] = socketPair(sockets);
      network.sockets.push(near);
      const wayIn = plan.route === "captured"
        ? capturedWayIn({ host: `n${index}.good.test`, port: 443 }, { username: "u", password: "p" })
        : undefined;
      engine.handle(near, { address: `2.0.0.${index}` }, { wayIn }).then(() => current.handled = true);
      current.client = play(new Peer(far), plan.client, {
        clock,
        prefix: requestFor(plan, index),
        payload: current.up,
      });
    });
  });
  return run;
}

function afterHead(bytes) {
  const end = bytes.indexOf("\r\n\r\n");
  return bytes.subarray(end < 0 ? bytes.length : end + 4);
}

/** Whether nothing but a cut can keep the request from its end. */
function isUnhindered({ route, hook, lookup, dial, client, origin }, { limits, shutdown }) {
  const isQuick = (step) => step === undefined || step < LONG_STALL;
  const isSteady = ({ writes, readPauses }) => [...writes.map(([ms]) => ms), ...readPauses].every(isQuick);
  return CARRIED.includes(route) && [hook, lookup, dial].every(isQuick) &&
    [client, origin].every(isSteady) && !shutdown && !limits.maxConnections && limits.maxPerClient !== 2;
}

function endsCleanly({ route, client, origin }) {
  const endings = [client.ending, origin.ending];
  return !client.cut && !origin.cut && (route === "plain" || endings.includes("fin") && !endings.includes("never"));
}

function checkConversation(
  plan,
  { address, up, down, client, origin, handled },
  { records, dials, unhindered, shutdown },
) {
  assert(handled, "the connection was never finished");
  const [record] = records;
  const isCutOff = plan.client.cut || plan.client.writes.some(([ms]) => ms > 0);
  const isCaptured = plan.route === "captured";
  assert(records.length <= (isCaptured ? 1 : Math.min(client.sent, 1)), "a record too many");
  // A request can only go unrecorded if the proxy never got to read it.
  assert(record || !isCaptured && (client.sent === 0 || isCutOff || shutdown), "a record is missing");
  if (![...CARRIED, "407"].includes(plan.route) || typeof plan.hook === "string") {
    assert(!dials.some((dial) => dial.address === address), "a refused target was dialled");
  }
  const isOpen = isCaptured ? record.status === 200 : client.received.toString("latin1", 9, 12) === "200";
  const gotDown = !isOpen ? Buffer.alloc(0) : isCaptured ? client.received : afterHead(client.received);
  const heads = BARE.includes(plan.route) ? 0 : origin?.prefix.startsWith(CHALLENGE_REPLY) ? 2 : 1;
  const gotUp = Array.from({ length: heads }).reduce(afterHead, origin?.received ?? Buffer.alloc(0));
  if (plan.route === "407") assertEquals([isOpen, gotUp.length], [false, 0]);
  assertEquals([gotUp, gotDown], [up.subarray(0, gotUp.length), down.subarray(0, gotDown.length)]);
  if (unhindered && endsCleanly(plan)) {
    assertEquals([record.status, record.error, gotUp, gotDown], [200, undefined, up, down]);
  }
  // What a peer had sent before it disconnected is delivered, whatever was being written to it (draft §3.2).
  if (unhindered && origin && plan.origin.cut && !plan.client.cut && origin.sent >= origin.prefix.length) {
    assertEquals(gotDown.length, origin.sent - origin.prefix.length, "the origin's last bytes were lost");
  }
  if (unhindered && isOpen && plan.route !== "plain" && plan.client.cut && !plan.origin.cut) {
    assertEquals(gotUp.length, client.sent - client.prefix.length, "the client's last bytes were lost");
  }
  if (!record) return;

  // An end that cut its own connection has not read all that it was sent.
  for (
    const [counted, got, { cut }] of [[record.bytesUp, gotUp, plan.origin], [record.bytesDown, gotDown, plan.client]]
  ) {
    assert(cut ? counted >= got.length : counted === got.length, `counted ${counted} bytes of ${got.length}`);
  }
  if (!isOpen) return;
  if (!record.error && !plan.client.cut && !plan.origin.cut) assertEquals([gotUp, gotDown], [up, down]);
  if (plan.route !== "plain" && client.peer.ending === "fin" && !plan.origin.cut) {
    assertEquals(gotDown, down, "a cut-off stream ended cleanly");
  }
}

/** Once the last connection has ended, the proxy may hold no timer. The scripts' own sleeps are not counted. */
function watchTimers(clock, engine) {
  const leaked = [];
  const { connections } = engine;
  const remove = connections.remove.bind(connections);
  connections.remove = (place) => {
    remove(place);
    if (connections.size > 0) return;
    // A dead upstream is tried again in the background, until a reload.
    engine.state.upstreams.stopRetrying();
    clock.sleep(0).then(() =>
      connections.size === 0 && leaked.push(...[...clock.timers.values()].filter(({ isSleep }) => !isSleep))
    );
  };
  return leaked;
}

async function simulate(plan) {
  const clock = new FakeClock();
  try {
    const run = start(plan, clock);
    const leakedTimers = watchTimers(clock, run.engine);
    await clock.advance(FOREVER);
    plan.conversations.forEach((conversation, index) =>
      checkConversation(conversation, run.plays[index], {
        records: run.records.filter(({ client }) => client === `2.0.0.${index}`),
        dials: run.network.dials,
        unhindered: isUnhindered(conversation, plan),
        shutdown: plan.shutdown,
      })
    );
    assert(run.closed, "close() never resolved");
    assert(run.network.sockets.every(({ state }) => state.released), "a socket is left");
    assertEquals([leakedTimers, clock.timers.size, run.engine.connections.size], [[], 0, 0]);
    // A client with a slot still taken would be refused here.
    run.engine.state.clients.admit("user u", { open: 1 });
  } finally {
    clock.restore();
  }
}

test("keeps its invariants in simulation", () => fc.assert(fc.asyncProperty(scenario, simulate), runs(2000)), LONG);
