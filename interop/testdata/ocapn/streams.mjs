// CapTP on a socket, and both roles of an OCapN stream, over unmodified Endo.
import '@endo/init';
import { makeCapTP } from '@endo/captp';
import { E, Far } from '@endo/far';
import { makeNetstringReader } from '@endo/netstring';

export { E, Far };

/** Returns the peer's bootstrap object. */
export function connect(socket, bootstrap) {
  const send = (message) => {
    const text = JSON.stringify(message);
    if (socket.writable) socket.write(`${Buffer.byteLength(text)}:${text},`);
  };
  // Rejections reach whoever awaits them. Without gcImports, every value read is kept.
  const captp = makeCapTP('node', send, bootstrap, { gcImports: true, onReject() {} });
  const listen = async () => {
    const decoder = new TextDecoder();
    for await (const message of makeNetstringReader(socket)) {
      if (!captp.dispatch(JSON.parse(decoder.decode(message)))) throw Error('Endo refused a message');
    }
    throw Error('the connection has ended');
  };
  socket.setNoDelay();
  listen().catch(captp.abort);
  return captp.getBootstrap();
}

/** The writing end of a chain. takeHead gives its start once, so that it can be freed. */
function makeChain() {
  let settle;
  const link = () => new Promise((resolve, reject) => (settle = { resolve, reject }));
  let head = link();
  return {
    takeHead: () => ([head, (head = undefined)])[0],
    put: (value) => settle.resolve(harden({ value, promise: link() })),
    end: (value) => settle.resolve(harden({ value, promise: null })),
    fail: (error) => settle.reject(harden(error)),
  };
}

/** An async iterator of a remote stream. `primed` nodes go first, and `lag` values go unanswered. */
export function initiate(ref, { method = 'stream', primed = 0, lag = 0 } = {}) {
  const syn = makeChain();
  let ack, final;
  const start = () => {
    ack ??= E(ref)[method](syn.takeHead());
    for (; primed > 0; primed--) syn.put(undefined);
  };
  const take = async () => {
    const { value, promise } = await ack;
    ack = promise;
    return promise === null ? (final = { value, done: true }) : { value, done: false };
  };
  const drain = async () => {
    while (!final) await take();
    return final;
  };
  const iterator = {
    [Symbol.asyncIterator]: () => iterator,
    async next(value) {
      if (final) return final;
      start(), syn.put(value);
      return lag-- > 0 ? { value: undefined, done: false } : take();
    },
    async return(value) {
      if (ack === undefined) ack = E(ref)[method](harden({ value, promise: null }));
      else syn.end(value);
      return drain();
    },
    async throw(error) {
      if (!final) start(), syn.fail(error);
      return drain();
    },
  };
  return iterator;
}

/** Answers one stream from an iterator, and returns the head of the acknowledgements. */
export function respond(iterator, syn) {
  const ack = makeChain();
  const pump = async () => {
    for (let started = false; ; started = true) {
      const node = await Promise.resolve(syn).catch(async (error) => {
        if (started) await iterator.throw(error);
        throw error;
      });
      if (node.promise === null) return void (started && (await iterator.return(node.value)));
      const { value, done } = await iterator.next(node.value);
      if (done) return value;
      ack.put(value), (syn = node.promise);
    }
  };
  pump().then(ack.end, ack.fail);
  return ack.takeHead();
}

export async function* readBytes(ref, buffer = 32) {
  for await (const text of initiate(ref, { method: 'streamBase64', primed: buffer - 1 })) yield Buffer.from(text, 'base64');
}

/** Each chunk has at most 75,000 bytes. */
export async function writeBytes(ref, chunks, buffer = 32) {
  const writer = initiate(ref, { method: 'streamBase64', lag: buffer - 1 });
  try {
    for await (const chunk of chunks) {
      if ((await writer.next(Buffer.from(chunk).toString('base64'))).done) throw Error('the consumer stopped early');
    }
  } catch (error) {
    await writer.throw(error);
    throw error;
  }
  await writer.return();
}
