// Package session fetches DAGs from many peers at once. Package node is the way to
// use it. What node passes on from here is [Info], [Event], [Totals], [Cell] and the
// errors.
//
// The package has two halves: a block exchange, which knows wants and peers, and a
// UnixFS reader, which knows files and folders. They meet in request.go, so read that
// first: the reader submits a request for a block, and the exchange calls the request's
// handler with the block.
//
// Invariant: no handler sees a byte that has not been hashed against its CID,
// whether it came from a peer or from the disk.
//
// # The exchange
//
// An [Exchange] is a node's one fetcher. A [Session] is one fetch on it, with its own
// wants, peers and statistics. Two sessions that want the same block share one want,
// and a block that the node holds is never asked for.
//
// One goroutine, the exchange's loop, owns every want, every peer and the mutable part
// of every session. It never blocks and never touches a block's bytes: workers read,
// decode, hash and write, and send it the results. The files follow a want's life:
//
//   - exchange.go, session.go: the loop, and a session's start and end
//   - want.go: a request becomes a want, and waits in the peers' queues
//   - lookup.go, recent.go: looking for the block on this node first
//   - remote.go, member.go, search.go: a peer, its part in a session, and finding more
//   - dispatch.go, window.go, race.go: which peer is asked, for how much, and when twice
//   - inbox.go, receive.go, writeahead.go: blocks arrive, are verified and delivered
//   - swarm.go: trading blocks with others that fetch the same root
//   - stall.go: giving up, and saying why
//   - info.go, totals.go, tensormap.go: what a node reports
//
// # The reader
//
// The reader is the files named reader_*.go. It runs on its caller's goroutine and in
// handlers, and never touches the loop's state.
//
//   - reader_crawl.go: single blocks, and whole DAGs as their links are found
//   - reader_tree.go: paths and folders
//   - reader_file.go, reader_walk.go: a file's tree, and a pass over a range of it
//   - reader_fetch.go: spans of files, as requests for their leaves
//   - reader_subtree.go, reader_repeats.go: leaves that have links, or occur twice
//   - reader_stream.go, reader_readat.go: io.Reader and io.ReaderAt on top of that
package session
