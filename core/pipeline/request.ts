// What a way in hands to the pipeline. Nothing here belongs to one wire protocol.

import type { ProxyError } from "../errors.ts";
import type { Credentials } from "../http/basic.ts";
import type { Field } from "../http/field_line.ts";
import type { Message } from "../http/message.ts";
import type { Channel } from "../io/channel.ts";
import type { Watchdog } from "../io/watchdog.ts";
import type { Config } from "../options/config.ts";
import type { Protocol } from "../options/types.ts";
import type { Address } from "../policy/address.ts";
import type { Target } from "../policy/target.ts";
import type { KeptOrigin, Origin } from "../outbound/origin.ts";
import type { Dialled } from "../outbound/race.ts";
import type { Answer, Resolver } from "../outbound/resolver.ts";

/** Who is at the other end, for as long as a connection lasts. */
export interface ClientInfo {
  /** An IP address; behind a listed balancer, the one that its PROXY header gave. */
  readonly address: string;
  /** Its certificate's common name, and the CA that vouched for it. */
  readonly certificate?: { readonly name?: string; readonly ca: string };
  readonly kept: KeptOrigin;
  /** The connection as it was accepted, under any TLS or HTTP/2. */
  readonly transport?: Channel;
}

/** Who a client has proved to be, and under which settings. */
export interface Identity {
  readonly user?: string;
  readonly config: Config;
}

/** Something that a client began to send. It is owed an answer and a record, whether or not it can be read. */
export interface Incoming {
  readonly client: ClientInfo;
  readonly startedAt: number;
  readonly protocol?: Protocol;
  readonly method?: string;
  readonly target?: Target;
  readonly channel?: Channel;
  readonly watchdog?: Watchdog;
  /** Says no, or breaks off an answer that has begun. Gives true if the client was told the error's status. */
  refuse(error: ProxyError): Promise<boolean>;
}

export interface Request extends Incoming {
  readonly method: string;
  target: Target;
  readonly fields: readonly Field[];
  /** The protocol as `Via` spells it. */
  readonly version: string;
  /** `null` is a login that could not be read. */
  readonly login?: Credentials | null;
  /** Set by a way in that had to answer the login before the request came. */
  readonly identity?: Identity;
  /** Where the client's bytes come and go. */
  readonly channel: Channel;
  /** Bounds each of the request's waits. Cancelling it ends the request. */
  readonly watchdog: Watchdog;
  /** Set for plain HTTP. Any other request asks for a tunnel. */
  readonly message?: Message;
  readonly dialOptions?: DialOptions;
  /** Why it cannot be carried, whatever the rules say. They judge it all the same, and their refusal comes first. */
  obstacle?: ProxyError;
  /** Whether a reset was only the client's way to close its tunnel, as it is a browser's in HTTP/2. */
  wasClosedByClient?(): boolean;
  /** Says yes to a tunnel. */
  accept(origin: Origin): Promise<void>;
}

/** How a caller in this process wants its target reached. The rules and the guard hold all the same. */
export interface DialOptions {
  readonly localAddress?: Address;
  /** Takes the place of the resolver, for the target's name. */
  lookUp?(name: string, options: { resolver: Resolver; signal: AbortSignal }): Promise<Answer>;
  /** Has the caller's own socket connect to one of these vetted addresses. It is used only where no relay is needed. */
  dialItself?(addresses: readonly Address[], options: { port: number; localAddress?: Address }): Promise<Dialled>;
}
