/* Resolves the paths on standard input, round and round, on an NFS server, with libnfs.
 * Usage: nfs_stat URL COUNT IN_FLIGHT.  Prints lookups per second. */
#include <poll.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include <nfsc/libnfs.h>

#define MAX_PATHS 16384

static char paths[MAX_PATHS][128];
static long answered;

static void on_answer(int status, struct nfs_context *nfs, void *result, void *unused) {
    if (status < 0) {
        fprintf(stderr, "stat: %s\n", nfs_get_error(nfs));
        exit(1);
    }
    answered++;
}

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + t.tv_nsec / 1e9;
}

int main(int argc, char **argv) {
    long known = 0, sent = 0;
    while (known < MAX_PATHS && scanf("%127s", paths[known]) == 1) known++;
    if (argc != 4 || known == 0) return 2;
    long count = atol(argv[2]), in_flight = atol(argv[3]);
    struct nfs_context *nfs = nfs_init_context();
    struct nfs_url *url = nfs_parse_url_dir(nfs, argv[1]);
    if (!url || nfs_mount(nfs, url->server, url->path)) {
        fprintf(stderr, "mount: %s\n", nfs_get_error(nfs));
        return 1;
    }
    double start = now();
    while (answered < count) {
        for (; sent < count && sent - answered < in_flight; sent++)
            if (nfs_stat64_async(nfs, paths[sent % known], on_answer, NULL)) return 1;
        struct pollfd socket = {nfs_get_fd(nfs), nfs_which_events(nfs), 0};
        if (poll(&socket, 1, 5000) <= 0 || nfs_service(nfs, socket.revents)) return 1;
    }
    printf("%.0f\n", count / (now() - start));
}
