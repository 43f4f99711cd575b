package doors

import (
	"context"
	"errors"
	"io"
)

func pipeStreamDoor() protocol {
	return protocol{
		name: "pipestream", udp: true,
		serve: func(post) (io.Closer, error) { return nil, errors.ErrUnsupported },
		push: func(context.Context, remote, string, PushOptions) (Pushed, error) {
			return Pushed{}, errors.ErrUnsupported
		},
	}
}
