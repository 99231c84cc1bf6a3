/* Players see one another, and each waves once all are there.
 * Usage: hello RELAYS NAME PLAYERS, with any token in FAIRLAG_TOKEN. */
#include <fairlag.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { LOBBY = 1, MAX_PLAYERS = 64 };

static void check(FairlagStatus status) {
    if (status != FAIRLAG_STATUS_OK) {
        fprintf(stderr, "%s\n", status < 0 ? fairlag_last_error() : "nobody came");
        exit(1);
    }
}

static void say(FairlagClient *client, uint32_t kind, const char *name) {
    FairlagEvent event = {.kind = kind, .region = LOBBY};
    snprintf((char *)event.payload, sizeof event.payload, "%s", name);
    event.length = (uint32_t)strlen((char *)event.payload);
    check(fairlag_publish(client, &event, NULL));
}

int main(int argc, char **argv) {
    if (argc != 4) return 2;
    FairlagClient *client;
    check(fairlag_connect(argv[1], getenv("FAIRLAG_TOKEN"), &client));
    check(fairlag_subscribe(client, LOBBY, 1, NULL));
    say(client, FAIRLAG_SUPERSEDING, argv[2]);

    uint64_t seen[MAX_PLAYERS];
    int players = atoi(argv[3]), seen_count = 0, waves = 0;
    while (waves < players) {
        FairlagNotice notice;
        check(fairlag_poll(client, 60000, &notice));
        if (notice.kind == FAIRLAG_NOTICE_KIND_TOKEN_REFUSED ||
            notice.kind == FAIRLAG_NOTICE_KIND_WRONG_KEY) {
            fprintf(stderr, "the relay wants a good token\n");
            return 1;
        }
        if (notice.kind != FAIRLAG_NOTICE_KIND_EVENT && notice.kind != FAIRLAG_NOTICE_KIND_STATE)
            continue;
        if (notice.event.kind == FAIRLAG_CORRELATED) {
            printf("%.*s waves\n", (int)notice.event.length, notice.event.payload);
            waves++;
            continue;
        }
        int known = 0;
        for (int i = 0; i < seen_count; i++) known |= seen[i] == notice.sender;
        if (known || seen_count == MAX_PLAYERS) continue;
        printf("%.*s is here\n", (int)notice.event.length, notice.event.payload);
        seen[seen_count++] = notice.sender;
        if (seen_count == players) say(client, FAIRLAG_CORRELATED, argv[2]);
    }
    fairlag_close(client);
    return 0;
}
