import type { Content, ContentSink } from "./body.ts";
import type { Field } from "./field_line.ts";
import type { Framing } from "./framing.ts";

/** A response's head with only its end-to-end fields, for a way in to put on its own wire. */
export interface Reply {
  readonly status: number;
  readonly reason: string;
  readonly fields: readonly Field[];
  /** The content's length as the origin gave it, if it did. */
  readonly length: readonly Field[];
  /** False if only the end of the content will tell how long it is. */
  readonly hasKnownEnd: boolean;
  /** Whether content follows at once, so that the head may wait for it and share its write. */
  readonly isContentAtHand?: boolean;
  /** Transfer codings that the content has. */
  readonly codings: readonly string[];
  /** The protocols that a 101 switches to, or that a 426 asks for. */
  readonly upgrade?: string;
}

/** A plain HTTP request and the means to answer it, whichever version of HTTP brought it. */
export interface Message {
  readonly method: string;
  /** The path and query. */
  readonly path: string;
  /** As `Via` spells it. */
  readonly version: string;
  readonly fields: readonly Field[];
  readonly framing: Framing;
  readonly content: Content;
  /** The protocols that the client asks to switch to. */
  readonly upgrade?: string;
  /** Whether the client has said that no request follows this one. */
  readonly isLast: boolean;
  /** Called once the content has been read. From then on, `onFin` says that the client may have left. */
  watch(onFin: () => void): void;
  /** Passes an interim reply on. */
  inform(reply: Reply): Promise<void>;
  /** Begins the final reply. Throws, with nothing sent, if this client cannot be given it. */
  respond(reply: Reply): Promise<ContentSink>;
}
