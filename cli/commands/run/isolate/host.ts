// The outside of `run --isolate`. It alone holds the policy, and trusts nothing that the helper inside says.

import { randomUUID } from "node:crypto";
import { mkdtempSync, rmSync } from "node:fs";
import net from "node:net";
import { tmpdir } from "node:os";
import process from "node:process";
import { listenError } from "../../../../adapters/errors.ts";
import { NodeSocket } from "../../../../adapters/net/socket.ts";
import { ignore, usageError } from "../../../../core/errors.ts";
import { isSameSecret } from "../../../../core/http/basic.ts";
import { Channel } from "../../../../core/io/channel.ts";
import { parseHost } from "../../../../core/policy/target.ts";
import type { Engine } from "../../../../core/server/engine.ts";
import { say } from "../../../output/streams.ts";
import type { Gathered } from "../../../settings/sources.ts";
import { passSignalsTo } from "../child.ts";
import { commandEnvironment } from "../tool_variables.ts";
import { type Hello, LinkSocket, type News, type Plan, receive, send } from "./link.ts";
import { portsToCover } from "./ports.ts";
import { Published } from "./publish.ts";
import { cannotIsolate, checkSystem, startSandbox } from "./sandbox.ts";

const MAX_MESSAGE_BYTES = 1024;
/** Connections to the link that have yet to say what they are. The oldest gives way. */
const MAX_UNNAMED = 4096;
const START_TIMEOUT_MS = 30_000;

export interface Isolation {
  url: string;
  engine: Engine;
  settings: Gathered;
  publish?: readonly number[];
  allowSocket?: readonly string[];
  onLookup(name: string): void;
}

/** Gives the command's status. If the boundary cannot be made, it throws and the command has not run. */
export async function runIsolated(command: string[], isolation: Isolation): Promise<number> {
  const { url, engine, settings, publish = [], allowSocket = [], onLookup } = isolation;
  checkSystem();
  const ports = portsToCover(engine.shared.config);
  const looped = publish.find((port) => ports.carried.some((carried) => carried.port === port));
  if (looped) throw usageError(`\`publish\`: a rule already carries port ${looped} the other way`);
  const env = commandEnvironment(url, { isIsolated: true });
  const plan: Plan = { command, env, cwd: process.cwd(), proxyUrl: url, ...ports };
  const published = new Published();
  await published.listen(publish);

  const token = randomUUID();
  const folder = mkdtempSync(`${tmpdir()}/underpass-`);
  const removeFolder = (): void => rmSync(folder, { recursive: true, force: true });
  let onControl: (channel: Channel) => void = ignore;
  const connected = new Promise<Channel>((resolve) => onControl = resolve);
  let control: Channel | undefined;
  let sandbox: ReturnType<typeof startSandbox>;
  passSignalsTo((signal) => connected.then((channel) => send(channel, { signal })));
  try {
    await listenForHelper(`${folder}/link`, token, (channel, role) => {
      if (role === "proxy") engine.handle(new LinkSocket(channel), { address: "127.0.0.1" });
      else if (typeof role === "number") published.join(role, channel);
      else if (control) channel.close();
      else send(control = channel, plan).then(() => onControl(channel));
    });
    sandbox = startSandbox({ folder, token, settings, allowSocket });
    const timer = setTimeout(() => sandbox.kill(), START_TIMEOUT_MS);
    await Promise.race([connected, sandbox.status]).finally(() => clearTimeout(timer));
  } finally {
    // The mounts outlive their sources.
    removeFolder();
  }
  if (!control) throw cannotIsolate();

  let status: number | undefined;
  for (let news; (news = await receive<News>(control, MAX_MESSAGE_BYTES));) {
    if ("isReady" in news) published.open(control);
    else if ("status" in news) status = Number(news.status) & 0xff;
    else if (isName(news.lookedUp)) onLookup(news.lookedUp);
  }
  sandbox.kill();
  await Promise.all([sandbox.status, published.close()]);
  if (status === undefined) say("the helper inside has ended, and the command with it");
  return status ?? 1;
}

function isName(text: unknown): boolean {
  return typeof text === "string" && parseHost(text)?.host === text;
}

function listenForHelper(
  path: string,
  token: string,
  onHello: (channel: Channel, role: Hello["role"]) => void,
): Promise<void> {
  const unnamed = new Set<Channel>();
  const server = net.createServer({ allowHalfOpen: true }, async (native) => {
    const channel = new Channel(new NodeSocket(native));
    if (unnamed.size >= MAX_UNNAMED) unnamed.values().next().value!.close();
    unnamed.add(channel);
    const hello = await receive<Hello>(channel, MAX_MESSAGE_BYTES);
    unnamed.delete(channel);
    if (hello && isSameSecret(String(hello.token), token)) onHello(channel, hello.role);
    else channel.close();
  });
  return new Promise((resolve, reject) => {
    server.on("error", (error) => reject(listenError(path, error))).listen({ path, backlog: MAX_UNNAMED }, resolve);
  });
}
