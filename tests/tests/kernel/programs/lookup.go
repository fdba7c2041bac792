// Prints a line for each name: its addresses, or why it has none.
package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
)

func main() {
	for _, name := range os.Args[1:] {
		addresses, err := net.LookupHost(name)
		var cause *net.DNSError
		switch {
		case err == nil:
			fmt.Println(strings.Join(addresses, " "))
		case errors.As(err, &cause) && cause.IsNotFound:
			fmt.Println("not found")
		default:
			fmt.Println("failure")
		}
	}
}
