import type { Channel } from "../io/channel.ts";
import type { WaitingProxy } from "./hop.ts";
import type { Oversee } from "./race.ts";
import type { Upstream } from "./upstream.ts";

/** The far side of a request. */
export interface Origin {
  readonly channel: Channel;
  /** The address that was dialled, on a direct route. */
  readonly address?: string;
  readonly upstream?: Upstream;
  /** Set if the channel ends at an HTTP upstream, which takes plain requests as they are. */
  readonly proxy?: WaitingProxy;
  /** Set if a request has logged this connection in, as with NTLM. */
  readonly isLoggedIn?: boolean;
  /** How long it took to reach. */
  readonly connectMs: number;
  /** Set if the client holds the connection itself. */
  readonly oversee?: Oversee;
}

/** What must be the same for two requests to share a connection. The parts are compared by identity. */
export type Purpose = readonly unknown[];

/** The origin of one client connection's last plain request, waiting for its next. */
export class KeptOrigin {
  #kept: { origin: Origin; purpose: Purpose } | undefined;
  #isClosed = false;

  /** `onLost` is called if the origin closes while it waits. */
  keep(origin: Origin, purpose: Purpose, onLost?: () => void): void {
    this.drop();
    this.#kept = { origin, purpose };
    if (this.#isClosed || origin.channel.hasUnread) this.drop();
    else origin.channel.watch(() => this.#kept?.origin === origin && (this.drop(), onLost?.()));
  }

  /** Bytes that came meanwhile answer nothing that was asked, so a connection that has any is not given out. */
  take(purpose: Purpose): Origin | undefined {
    const kept = this.#kept;
    if (!kept || kept.origin.channel.hasUnread || kept.purpose.some((part, index) => part !== purpose[index])) {
      return void this.drop();
    }
    this.#kept = undefined;
    return { ...kept.origin, connectMs: 0 };
  }

  close(): void {
    this.#isClosed = true;
    this.drop();
  }

  drop(): void {
    this.#kept?.origin.channel.close();
    this.#kept = undefined;
  }
}
