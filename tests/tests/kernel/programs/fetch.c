/* Prints the answer to an HTTP request to the host that the first argument names. */
#include <netdb.h>
#include <stdio.h>
#include <sys/socket.h>
#include <unistd.h>

int main(int argc, char **argv) {
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM}, *found;
    int error = argc == 2 ? getaddrinfo(argv[1], "80", &hints, &found) : EAI_NONAME;
    if (error) {
        fprintf(stderr, "getaddrinfo: %s\n", gai_strerror(error));
        return 1;
    }
    int fd = socket(found->ai_family, SOCK_STREAM, 0);
    if (connect(fd, found->ai_addr, found->ai_addrlen) || dprintf(fd, "GET / HTTP/1.0\r\n\r\n") < 0) {
        perror("connect");
        return 1;
    }
    char buffer[512];
    ssize_t length;
    while ((length = read(fd, buffer, sizeof buffer)) > 0)
        fwrite(buffer, 1, length, stdout);
    return length < 0;
}
