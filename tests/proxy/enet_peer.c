/* A game on libenet, in which each end sends the other a numbered, unreliable packet 60
 * times a second. Once a second it prints how many of its first peer's have come, and the highest
 * number among them.
 *
 *   enet_peer server|client ADDRESS PORT plain|busy
 *
 * A busy game also sends 20 reliable packets a second, and uses ENet's checksum.
 */
#include <enet/enet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { TICK_MS = 16, TICKS_PER_REPORT = 60, TICKS_PER_RELIABLE = 3, LIFETIME_MS = 120000 };
enum { UNRELIABLE_CHANNEL, RELIABLE_CHANNEL, CHANNELS };
enum { MAX_PEERS = 8 };

struct tally {
    unsigned sent, received, highest;
};

static void send_number(ENetPeer *peer, enet_uint8 channel, unsigned number) {
    enet_uint32 flags = channel == RELIABLE_CHANNEL ? ENET_PACKET_FLAG_RELIABLE : 0;
    enet_peer_send(peer, channel, enet_packet_create(&number, sizeof number, flags));
}

static void take(const ENetEvent *event, struct tally *tally) {
    if (event->type == ENET_EVENT_TYPE_DISCONNECT) {
        fputs("disconnected\n", stderr);
        exit(1);
    }
    if (event->type != ENET_EVENT_TYPE_RECEIVE)
        return;
    if (event->channelID == UNRELIABLE_CHANNEL) {
        tally->received++;
        memcpy(&tally->highest, event->packet->data, sizeof tally->highest);
    }
    enet_packet_destroy(event->packet);
}

int main(int argc, char **argv) {
    ENetAddress address;
    if (argc != 5 || enet_initialize() != 0 || enet_address_set_host_ip(&address, argv[2]) != 0)
        return 2;
    address.port = (enet_uint16)atoi(argv[3]);
    int is_server = strcmp(argv[1], "server") == 0;
    int is_busy = strcmp(argv[4], "busy") == 0;
    ENetHost *host = enet_host_create(is_server ? &address : NULL, MAX_PEERS, CHANNELS, 0, 0);
    if (host == NULL)
        return 1;
    if (is_busy)
        host->checksum = enet_crc32;
    if (!is_server)
        enet_host_connect(host, &address, CHANNELS, 0);

    struct tally tallies[MAX_PEERS] = {0};
    enet_time_set(1);
    for (unsigned tick = 1; tick * TICK_MS < LIFETIME_MS; tick++) {
        for (enet_uint32 now; (now = enet_time_get()) < tick * TICK_MS;) {
            ENetEvent event;
            if (enet_host_service(host, &event, tick * TICK_MS - now) > 0)
                take(&event, &tallies[event.peer->incomingPeerID]);
        }
        for (size_t index = 0; index < MAX_PEERS; index++) {
            ENetPeer *peer = &host->peers[index];
            if (peer->state != ENET_PEER_STATE_CONNECTED)
                continue;
            send_number(peer, UNRELIABLE_CHANNEL, ++tallies[index].sent);
            if (is_busy && tick % TICKS_PER_RELIABLE == 0)
                send_number(peer, RELIABLE_CHANNEL, tick);
        }
        enet_host_flush(host);
        if (tick % TICKS_PER_REPORT == 0) {
            printf("%u %u\n", tallies[0].received, tallies[0].highest);
            fflush(stdout);
        }
    }
    return 0;
}
