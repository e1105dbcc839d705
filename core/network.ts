/** A connection, as a pair of web streams. */
export interface Duplex {
  /** Ends on the peer's FIN; errors on a reset. */
  readonly readable: ReadableStream<Uint8Array>;
  /** `close()` sends FIN and leaves `readable` open; `abort()` resets. */
  readonly writable: WritableStream<Uint8Array>;
}

export type Read = { done: false; value: Uint8Array } | { done: true; value?: Uint8Array };

/** What the streams of a duplex do, without the streams. A write or an end that is done at once gives no promise. */
export interface Direct {
  /** A second call before the first has settled shares its result. */
  read(): Promise<Read>;
  /** This and `end` are called one at a time. */
  write(chunk: Uint8Array): Promise<void> | void;
  end(): Promise<void> | void;
  /** Says that the next read will be a while, so that nothing is read ahead for it. */
  pause?(): void;
}

/** A duplex with what a real socket can add. A bare pair of streams always works. */
export interface Socket extends Duplex {
  /** If a socket has this and `destroy`, its streams are never asked for. */
  readonly direct?: Direct;
  /** Closes both directions at once, even under a blocked write; with a reset if asked and the runtime can. */
  destroy?(reset: boolean): void;
  /** True if `writable` keeps no reference to a chunk once its write has settled. */
  readonly releasesChunks?: boolean;
  /** True if a write arrives at once, so that a reset behind it destroys nothing. */
  readonly isInProcess?: boolean;
  /** Called by a reader that from now on is done with each chunk before it reads the next. */
  reuseChunks?(): void;
  /** Switches TCP keep-alive on. */
  keepAlive?(): void;
  /** Its own end and the peer's, while it is open. */
  ends?(): Ends | undefined;
}

export type Ends = Readonly<Record<"local" | "remote", { readonly address: string; readonly port: number }>>;

/** Who is at the other end of an accepted connection. */
export interface Peer {
  /** An IP address. */
  readonly address: string;
}

/** Everything the core asks of the world. Failures should be `ProxyError`s; any other becomes a 502. */
export interface Network {
  /**
   * The addresses of a name, from the given DNS servers or else from the system. If one family's answer is slow, the
   * other's may be given to `onPartial` first. They are then tried even if the whole lookup fails.
   */
  resolve(
    name: string,
    options: { servers?: readonly string[]; signal: AbortSignal; onPartial?(addresses: string[]): void },
  ): Promise<string[]>;
  /** Connects to an IP address. `signal` cancels the attempt and has no effect on an established socket. */
  dial(address: string, port: number, options: { localAddress?: string; signal: AbortSignal }): Promise<Socket>;
  /** Starts TLS as a client and verifies the server. Needed for `https://` upstreams. */
  connectTls?(socket: Socket, options: { host: string; ca?: string }): Promise<Socket>;
  /**
   * Starts TLS as a server. With `clientCa`, it must reject any client without a valid certificate from that CA.
   * With `http2`, it offers that by ALPN. Needed for `tlsCert`.
   */
  acceptTls?(
    socket: Socket,
    credentials: { cert: string; key: string; clientCa?: string; http2?: boolean },
  ): Promise<{ socket: Socket; commonName?: string }>;
  /** The first SPNEGO token for a service like `HTTP/proxy.example`, in base64. Needed for Negotiate. */
  negotiate?(service: string, options: { signal: AbortSignal }): Promise<string | NegotiateToken>;
  /** Loads a PAC script into a sandbox, and rejects with the cause if it cannot be used. Needed for `pac`. */
  loadPac?(script: string, surroundings: PacSurroundings): Promise<PacScript>;
  /** Makes room for a large upload, which an upstream's challenge may ask for again. Without it, 4 MiB are held. */
  openSpool?(): Promise<Spool>;
  /** Speaks HTTP/2's framing as a server. Needed for `http2`. */
  serveHttp2?(socket: Socket, options: Http2Options): Http2Session;
}

/** Bytes that are kept out of memory, as in a temporary file. Its calls may overlap. */
export interface Spool {
  /** Rejects with the cause if there is no room. It keeps no reference to `chunk`. */
  append(chunk: Uint8Array): Promise<void>;
  /** Gives a range of what has been appended. */
  read(position: number, length: number): Promise<Uint8Array>;
  close(): void;
}

/** All that a PAC script can learn of the world. */
export interface PacSurroundings {
  /** Gives no address if the name has none. */
  lookUp(name: string, signal: AbortSignal): Promise<string[]>;
  /** The one to give first for `myIpAddress()`, while this machine has it. */
  localAddress?: string;
  signal: AbortSignal;
}

export interface PacScript {
  /** Gives what `FindProxyForURL` returns. Rejects with the cause if that fails, or is no string. */
  findProxy(url: string, host: string, surroundings: PacSurroundings): Promise<string>;
  /** Frees it, once the calls that have begun are over. */
  close(): void;
}

/** A token of a login that may take several rounds. */
export interface NegotiateToken {
  readonly token: string;
  /** Answers the token in the proxy's challenge, or gives nothing if there is no more to say. */
  next(challenge: string, options: { signal: AbortSignal }): Promise<NegotiateToken | undefined>;
}

export interface Http2Options {
  maxStreams: number;
  onStream(stream: Http2Stream): void;
}

export interface Http2Session {
  /** Resolves when the client has ended the connection, or when we have and all is written. */
  readonly closed: Promise<void>;
  /** Sends GOAWAY, and ends the connection after its last stream. */
  goAway(): void;
  /** Resets its streams. The socket is left for the caller to close. */
  destroy(): void;
}

type Fields = readonly (readonly [name: string, value: string])[];

/** One stream, where END_STREAM is FIN and RST_STREAM is a reset. */
export interface Http2Stream extends Socket {
  /** With the pseudo-fields. */
  readonly fields: Fields;
  /** False if the stream ended with its head. */
  readonly hasContent: boolean;
  readonly trailers: Fields;
  /** Set if the client has reset it with CANCEL, while nothing was being written to it. */
  readonly wasCancelled?: boolean;
  onReset(): void;
  /** Sends an interim head or the final one. */
  respond(status: number, fields: Fields, options?: { mayHaveTrailers?: boolean }): void;
  setTrailers(fields: Fields): void;
  destroy(reset: boolean): void;
}
