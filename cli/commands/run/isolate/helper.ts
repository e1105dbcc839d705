// The inside of `run --isolate`. To the proxy it is an ordinary client: taking it over gains the command nothing.

import { once } from "node:events";
import { existsSync } from "node:fs";
import net from "node:net";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { runtime } from "../../../../adapters/current.ts";
import { NodeSocket } from "../../../../adapters/net/socket.ts";
import type { Listener } from "../../../../adapters/runtime.ts";
import { tunnelOpener } from "../../../../core/client.ts";
import { ignore, messageOf, usageError } from "../../../../core/errors.ts";
import { Channel } from "../../../../core/io/channel.ts";
import type { Socket } from "../../../../core/network.ts";
import { authority } from "../../../../core/policy/target.ts";
import { say, stderr } from "../../../output/streams.ts";
import { onSignal } from "../../../system/signals.ts";
import { loadStarter, PASSED_SIGNALS } from "../child.ts";
import { flush } from "../flush.ts";
import { join } from "./join.ts";
import { type Hello, LINK_PATH, LinkSocket, type Order, type Plan, receive, send, TOKEN_VARIABLE } from "./link.ts";
import { answerNames } from "./names.ts";

const MAX_PLAN_BYTES = 16 * 2 ** 20;
/** The command has no need of the helper's one capability, and bubblewrap refuses to start with any. */
const WITHOUT_CAPABILITIES = ["/usr/bin/setpriv", "--ambient-caps", "-all", "--inh-caps", "-all", "--"];

const open = new Set<Promise<void>>();
const links = new Set<Channel>();

export async function helperCommand(): Promise<number> {
  if (!process.env[TOKEN_VARIABLE]) throw usageError("only run --isolate starts this");
  // A signal for the command reaches it directly, or as an order. With handlers here, it starts with none ignored.
  for (const signal of PASSED_SIGNALS) onSignal(signal, ignore);
  const [control, start] = await Promise.all([dialLink("control"), loadStarter()]);
  const plan = (await receive<Plan>(control, MAX_PLAN_BYTES))!;
  await openWaysOut(plan, control);
  await send(control, { isReady: true });

  const child = start([...existsSync(WITHOUT_CAPABILITIES[0]) ? WITHOUT_CAPABILITIES : [], ...plan.command], {
    env: plan.env,
    cwd: plan.cwd,
  });
  (async () => {
    for (let order; (order = await receive<Order>(control, MAX_PLAN_BYTES));) {
      if ("signal" in order) child.kill(order.signal);
      else fetchPublished(order).catch(ignore);
    }
    process.exit(1);
  })();
  const status = await child.status;
  // Connections that the command made as it ended have yet to be accepted.
  await sleep(1);
  await flush(Promise.all(open), () => [...links].some(({ isWriting }) => isWriting));
  await stderr.flush();
  await send(control, { status });
  return status;
}

async function openWaysOut({ proxyUrl, ports, carried }: Plan, control: Channel): Promise<void> {
  const toProxy = async (): Promise<Socket> => new LinkSocket(await dialLink("proxy"));
  // The proxy has its own deadlines, and its address is never looked at.
  const tunnelTo = tunnelOpener({ proxy: proxyUrl, connectTimeout: 0 }, {
    dial: toProxy,
    resolve: () => Promise.resolve([]),
  });
  const carry = (address: string, host: string, port: number): Promise<Listener> =>
    listen(address, port, () => tunnelTo(authority({ host, port })));

  const { hostname, port } = new URL(proxyUrl);
  await listen(hostname.replace(/[[\]]/g, ""), Number(port || 80), async () => new Channel(await toProxy()));
  for (const { host, port } of carried) {
    // `localhost` and its address may both be named, and a system may have no IPv6.
    for (const address of host === "localhost" ? ["127.0.0.1", "::1"] : [host]) {
      await carry(address, host, port).catch(ignore);
    }
  }
  const taken = new Set<number>();
  await answerNames({
    socketsPerName: ports.length,
    onLookup: (name) => send(control, { lookedUp: name }),
    async open(address, name) {
      const listeners = await Promise.all(ports.map((port) =>
        carry(address, name, port).catch((error) => {
          if (!taken.has(port)) {
            say(`${name}:${port} is not carried, as the port is not free inside: ${messageOf(error)}`);
          }
          return void taken.add(port);
        })
      ));
      return () => listeners.forEach((listener) => listener?.close());
    },
  });
}

/** Joins each connection to what `reach` gives. If that is refused, the connection is reset. */
function listen(address: string, port: number, reach: () => Promise<Channel>): Promise<Listener> {
  return runtime.listen({ address, port }, (socket) => {
    const near = new Channel(socket);
    track(reach().then((far) => join(near, far)).finally(() => near.close(true)));
  });
}

async function fetchPublished({ connection, port }: { connection: number; port: number }): Promise<void> {
  const outside = new Channel(new LinkSocket(await dialLink(connection)));
  const dial = (address: string): Promise<Socket> =>
    runtime.dial(address, port, { signal: AbortSignal.timeout(10_000) });
  const server = dial("127.0.0.1").catch(() => dial("::1"));
  track(server.then((socket) => join(outside, new Channel(socket))).finally(() => outside.close(true)));
}

function track(work: Promise<void>): void {
  const done = work.catch(ignore).then(() => void open.delete(done));
  open.add(done);
}

async function dialLink(role: Hello["role"]): Promise<Channel> {
  const native = net.connect({ path: LINK_PATH, allowHalfOpen: true });
  await once(native, "connect");
  const channel = new Channel(new NodeSocket(native));
  links.add(channel);
  native.on("close", () => links.delete(channel));
  send(channel, { token: process.env[TOKEN_VARIABLE]!, role });
  return channel;
}
