// The other end of the Go library's tests: peer.mjs PORT
import { E, Far, connect, initiate, readBytes, respond, writeBytes } from './streams.mjs';
import { createConnection } from 'node:net';

const show = (value) => (value === undefined ? '_' : String(value));

// As the counter in ocapn_test.go.
function counter() {
  const log = [];
  let n = 0;
  const iterator = {
    next(value) {
      log.push(show(value));
      if (value === 'fail') throw Error('failed');
      if (value === 'stop') return { value: 'stopped', done: true };
      return ++n > 3 ? { value: 'all', done: true } : { value: n, done: false };
    },
    return: (value) => log.push(`close:${value}`),
    throw: (error) => log.push(`throw:${error.message}`),
  };
  return Far('Counter', { stream: (syn) => respond(iterator, syn), log: () => log.join(' ') });
}

async function play(ref, writer, buffer, script) {
  const stream = initiate(ref, writer ? { lag: buffer - 1 } : { primed: buffer - 1 });
  const got = [];
  for (const step of script.split(' ')) {
    const [verb, arg] = step.split(':');
    const result = verb === 'close' ? stream.return(arg) : verb === 'throw' ? stream.throw(Error(arg)) : stream.next(step);
    got.push(await result.then(({ value, done }) => show(value) + (done ? '.' : ''), (error) => `${error.message}!`));
  }
  return got.join(' ');
}

const patterns = (ref) => Promise.all(['yieldPattern', 'returnPattern', 'readPattern', 'readReturnPattern'].map((name) => E(ref)[name]()));

connect(createConnection(Number(process.argv[2]), '127.0.0.1'), Far('Peer', {
  counter,
  play,
  patterns,
  echo: (...args) => args,
  kinds: (...args) => args.map((v) => (v instanceof Error ? v.name : typeof v)).join(' '),
  copy: (source, sink) => writeBytes(sink, readBytes(source, 4), 4),
  // A source and a sink of the same bytes.
  jar() {
    const chunks = [];
    const filling = { next: (text) => (chunks.push(text), { done: false }), return() {} };
    return [filling, (async function* () { yield* chunks; })()].map((it) => Far('Bytes', { streamBase64: (syn) => respond(it, syn) }));
  },
})).catch(() => {});
