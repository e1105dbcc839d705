// The same exchanges through the client and through the runtime's own agent, socket and fetch.

import { Buffer } from "node:buffer";
import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import net from "node:net";
import { Writable } from "node:stream";
import { describe } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import tls from "node:tls";
import fc from "fast-check";
import undici from "undici/index.js";
import { MISTAKES_RESETS } from "../../adapters/net/socket.ts";
import { createClient } from "../../client.ts";
import { BINARIES, ROOT } from "../../scripts/runtimes.ts";
import { runs } from "../property/runs.ts";
import { assertEquals } from "../support/assert.ts";
import { ca, server as identity } from "../support/certificates.ts";
import { digest } from "../support/peer.ts";
import { start } from "../support/processes.ts";
import { replyFor } from "../support/scripted_reply.ts";
import { isBun, isDeno, socketWorld } from "../support/socket_world.ts";
import { test } from "../support/test.ts";
import { LOOPBACK_ALLOWED } from "../support/world.ts";

const AT_ONCE = 12;
/** What a peer's kernel takes whether or not anyone reads, so that a reset behind it destroys none of it. */
const ALWAYS_ARRIVES = 50_000;

const scripts = fc.record({
  secure: fc.constantFrom(true, true, false),
  size: fc.tuple(fc.constantFrom(2, 20_000, 70_000, 110_000, 300_000, 1e6), fc.nat(9)).map(([size, more]) =>
    size + more
  ),
  framing: fc.constantFrom("length", "chunked", "close"),
  cut: fc.constantFrom(false, false, true),
  ending: fc.constantFrom("keep", "fin", "fin", "reset"),
  pace: fc.constantFrom("prompt", "late", "slow"),
  redirect: fc.boolean(),
  giveUp: fc.constantFrom("abort", "timeout"),
  upstream: fc.boolean(),
}).map((script) => ({ ...script, size: script.ending === "reset" ? script.size % ALWAYS_ARRIVES + 2 : script.size }));

const urlOf = (script, port) =>
  `${script.secure ? "https" : "http"}://127.0.0.1:${port}/${encodeURIComponent(JSON.stringify(script))}`;

/** Pipes a Node stream to a sink of the script's pace. It gives up once it has all of a reply that never ends. */
async function consume(stream, { pace }, { seen, onChunk }) {
  const closed = new Promise((resolve) => stream.on("error", seen.fail).on("close", resolve));
  if (pace === "late") await sleep(80);
  const sink = new Writable({
    highWaterMark: 1,
    write(chunk, _, done) {
      seen.chunks.push(chunk);
      onChunk();
      if (pace === "slow") setTimeout(done, 2);
      else done();
    },
  });
  stream.pipe(sink);
  await closed;
  await (sink.writableEnded ? sink.writableFinished || once(sink, "finish") : once(sink.end(), "finish"));
}

/** Each plays one exchange with `means`. `stop` is called when the reader has all that will come. */
const PLAYERS = {
  async agent({ agent }, script, { port, seen, isStalled }) {
    const controller = new AbortController();
    const request = (script.secure ? https : http).get(urlOf({ ...script, redirect: false }, port), {
      agent,
      ca: ca.cert,
      signal: controller.signal,
    });
    // A failure of the connection behind a whole response is no part of the exchange.
    request.on("error", (error) => request.res?.complete && script.framing !== "close" || seen.fail(error));
    const [response] = await once(request, "response");
    await consume(response, script, {
      seen,
      onChunk() {
        if (!isStalled()) return;
        if (script.giveUp === "abort") controller.abort();
        else request.setTimeout(20, () => request.destroy(Object.assign(new Error(), { code: "timeout" })));
      },
    });
  },

  async socket({ socket: connect }, script, { port, seen, isStalled }) {
    const raw = await connect(`127.0.0.1:${port}`);
    const socket = script.secure ? tls.connect({ socket: raw, servername: "origin.test", ca: ca.cert }) : raw;
    if (script.secure) await once(socket, "secureConnect");
    socket.write(`GET ${new URL(urlOf({ ...script, redirect: false }, port)).pathname} HTTP/1.1\r\n\r\n`);
    await consume(socket, script, {
      seen,
      onChunk() {
        if (!isStalled()) return;
        if (script.giveUp === "abort") socket.destroy();
        else socket.setTimeout(20, () => socket.destroy(Object.assign(new Error(), { code: "timeout" })));
      },
    });
  },

  async fetch({ fetch }, script, { port, seen, isStalled }) {
    const controller = new AbortController();
    const response = await fetch(urlOf(script, port), { signal: controller.signal });
    seen.redirected = response.redirected;
    if (script.pace === "late") await sleep(80);
    for await (const chunk of response.body) {
      seen.chunks.push(chunk);
      if (isStalled()) controller.abort(script.giveUp === "abort" ? undefined : new DOMException("", "TimeoutError"));
      if (script.pace === "slow") await sleep(2);
    }
  },
};

function bytesDue(kind, script) {
  return replyFor(script)[kind === "socket" ? "sent" : "body"];
}

/** Whether nothing in what is sent tells this reader that it is all. */
function isOpenEnded(kind, { cut, framing }) {
  return kind === "socket" || cut || framing === "close";
}

async function play(kind, means, script, ports) {
  const due = bytesDue(kind, script);
  const seen = { chunks: [], fail: (error) => seen.error ??= error };
  const isStalled = () =>
    script.ending === "keep" && isOpenEnded(kind, script) &&
    seen.chunks.reduce((sum, { length }) => sum + length, 0) === due.length;
  let timer;
  await Promise.race([
    PLAYERS[kind](means, script, { port: ports[Number(script.secure)], seen, isStalled }).catch(seen.fail),
    new Promise((resolve) => {
      let before = 0;
      const look = () => before === (before = seen.chunks.length) && resolve(seen.fail({ name: "hung" }));
      timer = setInterval(look, means.patienceMs);
    }),
  ]);
  clearInterval(timer);
  const { error, redirected } = seen;
  const bytes = Buffer.concat(seen.chunks);
  const isPrefix = digest(bytes) === digest(due.subarray(0, bytes.length));
  return {
    bytes: !isPrefix ? "wrong" : bytes.length === due.length ? "all" : "some",
    // The three runtimes' own fetch agree on the name alone.
    error: error && (kind === "fetch" ? error.name : error.code ?? error.name),
    redirected,
    reason: error && `${error.message}: ${error.cause?.message}`,
  };
}

/** The control is the specification, unless it lost what had arrived, or took a broken stream for a whole one. */
function expected(kind, script, control) {
  const { cut, framing, ending, giveUp } = script;
  const redirected = kind === "fetch" ? script.redirect : undefined;
  if (!isOpenEnded(kind, script)) return { bytes: "all", error: undefined, redirected };
  if (ending === "keep") {
    const name = giveUp === "abort" ? "AbortError" : "TimeoutError";
    if (kind === "fetch") return { bytes: "all", error: name, redirected };
    return { bytes: "all", ...control.error !== "hung" && { error: control.error }, redirected };
  }
  if (ending === "fin" && (kind === "socket" || framing === "close" || !cut)) {
    return { bytes: "all", error: undefined, redirected };
  }
  const error = kind === "fetch" ? "TypeError" : "ECONNRESET";
  // Whether the sockets of these versions see a reset depends on whether it came together with the last bytes.
  if (MISTAKES_RESETS && ending === "reset" && (kind === "socket" || framing === "close")) return { redirected };
  return { ...kind === "socket" && !script.secure && { bytes: "all" }, error, redirected };
}

function ownFetch(t) {
  if (isBun) return (url, init) => fetch(url, { ...init, tls: { ca: ca.cert } });
  if (isDeno) {
    const client = Deno.createHttpClient({ caCerts: [ca.cert] });
    t.defer(() => client.close());
    return (url, init) => fetch(url, { ...init, client });
  }
  // With its own older dispatcher, Node's fetch ends the process if a server leaves while the reader is behind.
  const dispatcher = new undici.Agent({ connect: { ca: ca.cert } });
  t.defer(() => dispatcher.destroy());
  return (url, init) => fetch(url, { ...init, dispatcher });
}

function ownMeans(t, { secure }) {
  const agent = new (secure ? https : http).Agent({ keepAlive: true });
  t.defer(() => agent.destroy());
  async function socket(target) {
    const socket = net.connect(Number(target.split(":")[1]), "127.0.0.1");
    t.defer(() => socket.destroy());
    await once(socket, "connect");
    return socket;
  }
  return { agent, socket, fetch: ownFetch(t), patienceMs: 3000 };
}

async function ourMeans(t, script, upstream) {
  const client = await createClient({
    ...LOOPBACK_ALLOWED,
    ca: ca.cert,
    upstream: script.upstream ? upstream.url : [],
  });
  t.defer(() => client.close({ grace: 0 }));
  return { ...client, agent: script.secure ? client.httpsAgent : client.httpAgent, patienceMs: 8000 };
}

describe("the client, beside the runtime's own", () => {
  for (const kind of Object.keys(PLAYERS)) {
    test(`${kind}: gives the same bytes and the same outcome`, async (t) => {
      const origin = start(t, [BINARIES.node24, `${ROOT}test/support/scripted_origin.ts`], {
        env: { CERT: identity.cert, KEY: identity.key },
      });
      const ports = (await origin.says(/^ports (\d+) (\d+)/)).slice(1);
      const upstream = await socketWorld(t).proxy();
      const queue = fc.sample(scripts, runs(120));
      const differences = [];
      let agreed = 0;
      await Promise.all(Array.from({ length: AT_ONCE }, async () => {
        for (let script; (script = queue.pop());) {
          const means = await ourMeans(t, script, upstream);
          const [ours, control] = await Promise.all(
            [means, ownMeans(t, script)].map((one) => play(kind, one, script, ports)),
          );
          const due = expected(kind, script, control);
          const isRight = ours.bytes !== "wrong" && ours.error !== "hung" &&
            Object.entries(due).every(([name, value]) => ours[name] === value);
          if (!isRight) differences.push(JSON.stringify({ script, ours, due, control }));
          if (ours.error === control.error) agreed++;
        }
      }));
      assertEquals(differences, []);
      // The exceptions above must stay exceptions.
      assertEquals(agreed > runs(120).numRuns / 2, true, `only ${agreed} outcomes were the control's`);
    }, { timeout: 120_000 });
  }
});
