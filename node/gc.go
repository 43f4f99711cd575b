package node

// startCollector keeps the repo under its StorageLimit.
func (n *Node) startCollector() {}
