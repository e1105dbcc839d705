// The inside of `run --isolate`. It holds no rule and no socket of the host, so taking it over opens no way out.

import dgram from "node:dgram";
import { once } from "node:events";
import { chmodSync } from "node:fs";
import net from "node:net";
import process from "node:process";
import { codeOf } from "../../../adapters/errors.ts";
import { BACKLOG } from "../../../adapters/runtime.ts";
import { ignore, messageOf, usageError } from "../../../core/errors.ts";
import { stderr } from "../../output/streams.ts";
import { attempt } from "../../system/attempt.ts";
import { type Child, loadStarter, PASSED_SIGNALS } from "../../system/child.ts";
import { onSignal } from "../../system/signals.ts";
import { ownersOf } from "../../system/socket_owners.ts";
import { type HelperCall, RECEIPT, type Reply } from "../helper_protocol.ts";
import { capture } from "./capture.ts";
import { countAlso, type Counting, countQueued, readCounts } from "./counts.ts";
import { openInput, withholdDescriptors } from "./descriptors.ts";
import { execute } from "./execute.ts";
import { endLeftovers, hasLeftovers } from "./leftovers.ts";

let counting: Counting = { families: [] };
let command: Child | undefined;
let lastSent: Promise<void> = Promise.resolve();
let onReceipt = ignore;

export async function helperCommand(): Promise<number> {
  if (!process.send) throw usageError("only run --isolate starts this");
  // A signal for the command reaches it directly, or by a call. With handlers here, it starts with none ignored.
  for (const signal of PASSED_SIGNALS) onSignal(signal, ignore);
  const start = await loadStarter();
  process.on("message", (call: HelperCall | typeof RECEIPT) => {
    if (call === RECEIPT) return onReceipt();
    const { id } = call;
    answer(call, start).then(
      (result) => send({ id, result }),
      (error) => send({ id, error: messageOf(error), code: codeOf(error) }),
    );
  });
  send({ id: 0 });
  await once(process, "disconnect");
  return 1;
}

async function answer(
  { id, name, detail }: HelperCall,
  start: Awaited<ReturnType<typeof loadStarter>>,
): Promise<unknown> {
  switch (name) {
    case "capture": {
      const captured = capture(detail);
      counting = { nft: detail.nft, families: captured.families };
      return captured;
    }
    case "countAlso":
      return countAlso(counting, detail);
    case "listen": {
      const server = net.createServer().listen({ host: detail.address, port: detail.port, backlog: BACKLOG });
      await once(server, "listening");
      return send({ id }, server).then(() => void server.close());
    }
    case "bindUdp": {
      const socket = dgram.createSocket(net.isIPv6(detail.address) ? "udp6" : "udp4").bind(detail.port, detail.address);
      await once(socket, "listening");
      return send({ id }, socket).then(() => void socket.close());
    }
    case "connect": {
      // What a server says first must wait in the kernel for the socket's next owner.
      const socket = net.connect({ host: detail.address, port: detail.port, allowHalfOpen: true }).pause();
      await once(socket.on("error", ignore), "connect");
      return send({ id }, socket);
    }
    case "run": {
      if (detail.privateFolder) chmodSync(detail.privateFolder, 0o700);
      withholdDescriptors();
      const { env, cwd, input } = detail;
      command = start(detail.command, {
        env,
        cwd,
        stdio: [input ? openInput(input) : "inherit", "inherit", "inherit"],
      });
      const ending = await command.ended.finally(() => stderr.flush());
      return { ...ending, hasLeftovers: hasLeftovers() };
    }
    case "outputOf":
      return attempt(() => execute(detail[0], detail.slice(1)).slice(0, 4096)) ?? null;
    case "signal":
      return command?.kill(detail);
    case "findOwners":
      return ownersOf(detail);
    case "endLeftovers":
      return endLeftovers();
    case "countQueued":
      return countQueued();
    case "readCounts":
      return readCounts(counting);
  }
}

function send(reply: Reply, socket?: net.Server | net.Socket | dgram.Socket): Promise<void> {
  return lastSent = lastSent.then(() =>
    new Promise((resolve) => {
      onReceipt = resolve;
      process.send!(reply, socket, {}, (error) => error && resolve());
    })
  );
}
