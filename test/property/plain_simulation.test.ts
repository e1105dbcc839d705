// Series of plain requests under a fake clock and network: early replies, kept connections that close or misbehave,
// changing users, reloads, and two upstreams of which the first may be dead. A run depends on its seed alone.

import fc from "fast-check";
import { createProxy } from "../../core/mod.ts";
import { assert, assertEquals } from "../support/assert.ts";
import { FakeClock } from "../support/clock.ts";
import { FakeNetwork, socketPair } from "../support/memory.ts";
import { basic, noise, Peer } from "../support/peer.ts";
import { message } from "../support/plain.ts";
import { test } from "../support/test.ts";
import { LONG, runs } from "./runs.ts";

const [FIRST, SECOND] = ["1.0.0.1", "1.0.0.2"];
const pause = fc.oneof(fc.constant(0), fc.nat(20));
const mostly = (usual, ...others) => fc.oneof({ arbitrary: fc.constant(usual), weight: 3 }, fc.constantFrom(...others));

const step = fc.record({
  before: pause,
  // Whatever is asked of "odd" gets nonsense, and "mute" closes without a word.
  site: mostly("a", "b", "odd", "mute"),
  user: mostly("u", "v"),
  method: fc.constantFrom("GET", "POST"),
  size: fc.nat(400),
  beforeBody: pause,
  answer: mostly("after the body", "early", "early, then closes", "closes if reused"),
  afterwards: mostly("stays", "closes", "says more"),
  reload: mostly(false, true),
});

const scenario = fc.record({
  clients: fc.array(fc.array(step, { minLength: 1, maxLength: 6 }), { minLength: 1, maxLength: 3 }),
  route: fc.constantFrom("direct", "upstreams", "first is dead"),
  sockets: fc.record({ capacity: fc.constantFrom(64, 4096), bare: fc.boolean(), reuse: fc.boolean() }),
});

const bodyOf = ({ method, size }, id) => noise(method === "GET" ? 0 : size, id);

async function playOrigin(peer, { address, clients, seen }) {
  const connection = [];
  for (let head; (head = await peer.head());) {
    const id = /\/id(\S+)/.exec(head)[1];
    const [client, index] = id.split("-");
    const plan = clients[client][index];
    const visit = { id, client, plan, address, connection, isReused: connection.length > 0 };
    connection.push(visit);
    seen.push(visit);
    if (plan.site === "mute" || plan.answer === "closes if reused" && visit.isReused) return peer.close();
    const status = plan.answer === "early, then closes" ? 413 : 200;
    const reply = plan.site === "odd"
      ? "nonsense\n"
      : message(`HTTP/1.1 ${status} X`, `Content-Length: ${id.length}`) + id;
    const answer = () => peer.send(reply + (plan.afterwards === "says more" ? "!" : ""));
    if (plan.answer.startsWith("early")) await answer();
    if (status === 413) return peer.close();
    visit.body = await peer.bytes(bodyOf(plan, id).length);
    if (plan.answer !== "early") await answer();
    if (plan.afterwards === "closes") return peer.close();
  }
}

/** It writes each request whole before it reads, and opens a new connection when it is told to close. */
async function playClient(steps, { client, open, proxy, clock, results }) {
  let [peer, connection] = [undefined, 0];
  for (const [index, plan] of steps.entries()) {
    await clock.sleep(plan.before);
    if (plan.reload) proxy.update({});
    if (!peer) [peer, connection] = [open(), connection + 1];
    const id = `${client}-${index}`;
    const body = bodyOf(plan, id);
    const fields = [basic(`${plan.user}:p`), `Id: ${id}`, `Content-Length: ${body.length}`];
    await peer.send(message(`${plan.method} http://${plan.site}.test/id${id} HTTP/1.1`, ...fields));
    await clock.sleep(plan.beforeBody);
    const sent = peer.send(body);
    const head = await peer.head();
    const text = await peer.text(Number(/Content-Length: (\d+)/.exec(head)?.[1]));
    await sent;
    results.push({ id, plan, connection, status: Number(head.slice(9, 12)), text });
    if (head.includes("Connection: keep-alive") && plan.answer !== "early, then closes") continue;
    peer.close();
    peer = undefined;
  }
  peer?.close();
}

function checkRequest({ id, plan, connection, status, text }, { route, seen, records, results }) {
  const visits = seen.filter((visit) => visit.id === id);
  const [record, ...others] = records.filter(({ tag }) => tag === id);
  assertEquals([record.status, others], [status, []]);
  assert(visits.length <= (plan.method === "GET" ? 2 : 1), "a request was repeated that must not be");
  for (const visit of visits) {
    const { plan: opener, client, id: openerId } = visit.connection[0];
    assertEquals([client, opener.user, opener.site], [visit.client, plan.user, plan.site], "a connection was shared");
    assertEquals(results.find((result) => result.id === openerId).connection, connection);
    assert(!visit.isReused || !plan.reload, "a connection outlived a reload");
    if (route === "upstreams" && plan.site !== "mute") {
      assertEquals(visit.address, FIRST, "a healthy upstream was left");
    }
  }
  if (plan.site === "odd" || plan.site === "mute") return assertEquals(status, 502);
  // Only a POST that meets a kept connection as it closes may fail.
  if (status === 502) return assert(plan.method === "POST" && visits.every(({ isReused }) => isReused));
  assertEquals([text, record.bytesDown, record.error], [id, id.length, undefined]);
  if (status === 200) assertEquals([visits.at(-1).body, record.bytesUp], [bodyOf(plan, id), bodyOf(plan, id).length]);
}

let reuses = 0;

async function simulate({ clients, route, sockets }) {
  const clock = new FakeClock();
  try {
    const network = new FakeNetwork(sockets);
    const run = { route, seen: [], records: [], results: [] };
    network.names = { get: () => ["1.1.1.1"] };
    network.listeners.set("*", (socket, { address }) => playOrigin(new Peer(socket), { address, clients, ...run }));
    if (route === "first is dead") network.delays.set(`${FIRST} 80`, () => Promise.reject(new Error("dead")));
    const proxy = createProxy({
      user: ["u:p", "v:p"],
      upstream: route === "direct" ? [] : [FIRST, SECOND],
      decide: ({ headers }) => ({ tag: headers.get("id") }),
      onRecord: (record) => run.records.push(record),
    }, network);
    const open = () => {
      const [near, far] = socketPair(sockets);
      network.sockets.push(near);
      proxy.handle(near);
      return new Peer(far);
    };
    clients.forEach((steps, client) => playClient(steps, { client, open, proxy, clock, ...run }));
    // Short of every timeout, so that nothing is cleaned up by one.
    await clock.advance(5000);
    assertEquals(run.results.length, clients.flat().length);
    for (const result of run.results) checkRequest(result, run);
    assert(network.sockets.every(({ state }) => state.released), "a socket is left");
    // A dead upstream is tried again in the background, until a reload.
    proxy.update({});
    assertEquals([clock.timers.size, proxy.tunnels()], [0, []]);
    reuses += run.seen.filter(({ isReused }) => isReused).length;
  } finally {
    clock.restore();
  }
}

test("keeps its invariants over series of plain requests", async () => {
  await fc.assert(fc.asyncProperty(scenario, simulate), runs(500));
  assert(reuses > 0, "no connection was ever reused");
}, LONG);
