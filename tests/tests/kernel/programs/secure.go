// Prints the page at an HTTPS URL.
package main

import (
	"io"
	"log"
	"net/http"
	"os"
)

func main() {
	// The default of 10 s can be too short in an emulated guest. The test has its own deadline.
	http.DefaultTransport.(*http.Transport).TLSHandshakeTimeout = 0
	response, err := http.Get(os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	io.Copy(os.Stdout, response.Body)
}
