/* The least that userspace can pay to send a copy, by each way that a packet socket has.
 * usage: bare_sender INTERFACE ring|sendmmsg bypass|qdisc. Prints nanoseconds of CPU for each frame. */
#define _GNU_SOURCE
#include <err.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <time.h>

#define BATCH 64
#define BATCHES 512
#define SLOT 2048

static unsigned char frame[1402] = { 2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 0xab, 0x37 };

static double cpu_time(void)
{
	struct timespec now;

	clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
	return now.tv_sec * 1e9 + now.tv_nsec;
}

static char *map_ring(int fd)
{
	struct tpacket_req shape = { BATCH * SLOT, 1, SLOT, BATCH };
	int version = TPACKET_V2;

	if (setsockopt(fd, SOL_PACKET, PACKET_VERSION, &version, sizeof(version)) ||
	    setsockopt(fd, SOL_PACKET, PACKET_TX_RING, &shape, sizeof(shape)))
		err(1, "making a ring");

	char *ring = mmap(NULL, BATCH * SLOT, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);

	if (ring == MAP_FAILED)
		err(1, "mapping the ring");
	return ring;
}

static void send_by_ring(int fd, char *ring)
{
	for (char *slot = ring; slot < ring + BATCH * SLOT; slot += SLOT) {
		struct tpacket2_hdr *header = (void *)slot;

		memcpy(slot + TPACKET_ALIGN(sizeof(*header)), frame, sizeof(frame));
		header->tp_len = sizeof(frame);
		__atomic_store_n(&header->tp_status, TP_STATUS_SEND_REQUEST, __ATOMIC_RELEASE);
	}
	if (send(fd, NULL, 0, 0) != BATCH * sizeof(frame))
		err(1, "sending the ring");
}

static void send_by_call(int fd)
{
	struct iovec whole = { frame, sizeof(frame) };
	struct mmsghdr messages[BATCH];

	for (int i = 0; i < BATCH; i++)
		messages[i] = (struct mmsghdr){ .msg_hdr = { .msg_iov = &whole, .msg_iovlen = 1 } };
	if (sendmmsg(fd, messages, BATCH, 0) != BATCH)
		err(1, "sendmmsg");
}

int main(int count, char **words)
{
	if (count != 4)
		errx(2, "usage: bare_sender INTERFACE ring|sendmmsg bypass|qdisc");

	int fd = socket(AF_PACKET, SOCK_RAW, 0), bypass = !strcmp(words[3], "bypass");
	struct sockaddr_ll link = { .sll_family = AF_PACKET, .sll_ifindex = if_nametoindex(words[1]) };

	if (fd < 0 || setsockopt(fd, SOL_PACKET, PACKET_QDISC_BYPASS, &bypass, sizeof(bypass)) ||
	    bind(fd, (void *)&link, sizeof(link)))
		err(1, "opening %s", words[1]);

	char *ring = strcmp(words[2], "ring") ? NULL : map_ring(fd);
	double start = cpu_time();

	for (int batch = 0; batch < BATCHES; batch++)
		ring ? send_by_ring(fd, ring) : send_by_call(fd);
	printf("%.0f\n", (cpu_time() - start) / (BATCH * BATCHES));
	return 0;
}
