/* SPDX-License-Identifier: MIT */
/* The benchmark's load, for a bounded time. It prints wall and CPU nanoseconds.
 *
 *   load SECONDS frames INTERFACE COUNT <FRAMES    Ethernet frames of one length, in turn
 *   load SECONDS idle INTERFACE COUNT <FRAMES    the same, whenever the CPU is idle
 *   load SECONDS fanout ADDRESS PORT... <PAYLOAD    the sendmmsg loop: a datagram to each
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <err.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

#define BATCH 64

static char data[1 << 25];
static struct iovec contents[BATCH];
static struct mmsghdr messages[BATCH];

static long long now(clockid_t clock)
{
	struct timespec time;

	clock_gettime(clock, &time);
	return time.tv_sec * 1000000000LL + time.tv_nsec;
}

static int open_frames(const char *interface)
{
	struct sockaddr_ll link = { .sll_family = AF_PACKET,
				    .sll_ifindex = if_nametoindex(interface) };
	int sock = socket(AF_PACKET, SOCK_RAW, 0), on = 1;

	/* With the bypass, each CPU has a queue of its own. */
	if (sock < 0 || bind(sock, (struct sockaddr *)&link, sizeof(link)) ||
	    setsockopt(sock, SOL_PACKET, PACKET_QDISC_BYPASS, &on, sizeof(on)))
		err(1, "%s", interface);
	return sock;
}

static int open_fanout(char **endpoints, int count)
{
	static struct sockaddr_in6 to[BATCH];
	int sock = socket(AF_INET6, SOCK_DGRAM, 0);

	if (sock < 0)
		err(1, "socket");
	for (int i = 0; i < count; i++) {
		to[i].sin6_family = AF_INET6;
		to[i].sin6_port = htons(atoi(endpoints[2 * i + 1]));
		if (inet_pton(AF_INET6, endpoints[2 * i], &to[i].sin6_addr) != 1)
			errx(2, "%s is not an IPv6 address", endpoints[2 * i]);
		messages[i].msg_hdr.msg_name = &to[i];
		messages[i].msg_hdr.msg_namelen = sizeof(to[i]);
	}
	return sock;
}

int main(int argc, char **argv)
{
	long long start, cpu_start, duration;
	size_t len, kinds = 1, next = 0;
	int count = BATCH, sock;

	if (argc < 5 || argc > 3 + 2 * BATCH)
		errx(2, "wrong number of arguments");
	duration = atof(argv[1]) * 1e9;
	if (!strcmp(argv[2], "fanout")) {
		count = (argc - 3) / 2;
		sock = open_fanout(argv + 3, count);
	} else {
		kinds = atoi(argv[4]);
		sock = open_frames(argv[3]);
	}
	len = fread(data, 1, sizeof(data), stdin) / kinds;
	if (!strcmp(argv[2], "idle") &&
	    sched_setscheduler(0, SCHED_IDLE, &(struct sched_param){ 0 }))
		err(1, "sched_setscheduler");
	for (int i = 0; i < count; i++) {
		messages[i].msg_hdr.msg_iov = &contents[i];
		messages[i].msg_hdr.msg_iovlen = 1;
	}

	start = now(CLOCK_MONOTONIC);
	cpu_start = now(CLOCK_PROCESS_CPUTIME_ID);
	do {
		for (int i = 0; i < count; i++)
			contents[i] = (struct iovec){ data + next++ % kinds * len, len };
		if (sendmmsg(sock, messages, count, 0) < 0)
			err(1, "sendmmsg");
	} while (now(CLOCK_MONOTONIC) - start < duration);
	printf("%lld %lld\n", now(CLOCK_MONOTONIC) - start,
	       now(CLOCK_PROCESS_CPUTIME_ID) - cpu_start);
	return 0;
}
