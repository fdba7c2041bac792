/* Prints a line for each name: its addresses, or why it has none. With ARES, it asks c-ares. */
#include <netdb.h>
#include <stdio.h>
#include <sys/select.h>
#include <sys/socket.h>

static void print(const struct sockaddr *address, socklen_t length) {
    char text[64];
    if (!getnameinfo(address, length, text, sizeof text, NULL, 0, NI_NUMERICHOST))
        printf("%s ", text);
}

#ifdef ARES
#include <ares.h>

static void done(void *unused, int status, int timeouts, struct ares_addrinfo *found) {
    if (status) {
        printf(status == ARES_ENOTFOUND || status == ARES_ENODATA ? "not found" : "failure");
        return;
    }
    for (struct ares_addrinfo_node *one = found->nodes; one; one = one->ai_next)
        print(one->ai_addr, one->ai_addrlen);
}

static void look_up(const char *name) {
    struct ares_addrinfo_hints hints = {.ai_socktype = SOCK_STREAM};
    ares_channel channel;
    if (ares_init(&channel))
        return;
    ares_getaddrinfo(channel, name, "7", &hints, done, NULL);
    for (;;) {
        fd_set readers, writers;
        struct timeval limit;
        FD_ZERO(&readers);
        FD_ZERO(&writers);
        int count = ares_fds(channel, &readers, &writers);
        if (!count)
            break;
        select(count, &readers, &writers, NULL, ares_timeout(channel, NULL, &limit));
        ares_process(channel, &readers, &writers);
    }
    ares_destroy(channel);
}
#else
static void look_up(const char *name) {
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM}, *found;
    int error = getaddrinfo(name, "7", &hints, &found);
    if (error) {
        printf(error == EAI_NONAME ? "not found" : "failure");
        return;
    }
    for (struct addrinfo *one = found; one; one = one->ai_next)
        print(one->ai_addr, one->ai_addrlen);
}
#endif

int main(int argc, char **argv) {
    for (int index = 1; index < argc; index++) {
        look_up(argv[index]);
        puts("");
    }
}
