/* Nanoseconds that the XDP program takes for a packet, by BPF_PROG_TEST_RUN. It needs root. */
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "kernel/object.h"
#include "kernel/xdp_rig.h"

#define ROUNDS 15
#define FLOWS 256
#define REPEAT 200000

static struct kernel_xdp *xdp;
static unsigned rounds = ROUNDS;

static int compare(const void *first, const void *second)
{
	return (*(const double *)first > *(const double *)second) -
	       (*(const double *)first < *(const double *)second);
}

static double run_ns(int program_fd, const struct frame *frame, int repeat, uint32_t action)
{
	LIBBPF_OPTS(bpf_test_run_opts, options, .data_in = frame->bytes,
		    .data_size_in = frame->length, .repeat = repeat);

	assert(bpf_prog_test_run_opts(program_fd, &options) == 0 && options.retval == action);
	return options.duration;
}

/* The median over rounds of the mean over flows. A repeated run waits for RCU, so has one flow. */
static double time_ns(int program_fd, const struct rig_family *family, int repeat, uint32_t action)
{
	unsigned flows = repeat > 1 ? 1 : FLOWS;
	double means[ROUNDS] = { 0 };

	for (unsigned round = 0; round < rounds; round++)
		for (unsigned flow = 0; flow < flows; flow++) {
			struct frame frame =
				frame_ethernet(frame_segment(family, 30000 + flow, TH_ACK), 0);

			means[round] += run_ns(program_fd, &frame, repeat, action) / flows;
		}
	qsort(means, rounds, sizeof(*means), compare);
	return means[rounds / 2];
}

/*
 * A repeated run would meet the frame that the last one had encapsulated. So each is timed alone,
 * less the time of a program that does nothing.
 */
static double time_forwarding_ns(const struct rig_family *family)
{
	const struct bpf_insn nothing[] = {
		{ .code = BPF_ALU64 | BPF_MOV | BPF_K, .dst_reg = BPF_REG_0, .imm = XDP_TX },
		{ .code = BPF_JMP | BPF_EXIT },
	};
	int idle_fd = bpf_prog_load(BPF_PROG_TYPE_XDP, "idle", "BSD", nothing, 2, NULL);
	double duration_ns =
		time_ns(xdp->program_fd, family, 1, XDP_TX) - time_ns(idle_fd, family, 1, XDP_TX);

	close(idle_fd);
	return duration_ns;
}

static void print_row(const char *name, const struct rig_family *family, const char *blocked)
{
	struct rig_family other = *family, unwanted = *family;

	other.service = family->elsewhere;
	unwanted.client = blocked;
	xdp_rig_set_table(xdp, (struct xdp_bucket){ { RIG_SELF } });
	printf("| %s | %.0f | %.0f | %.0f |", name,
	       time_ns(xdp->program_fd, &other, REPEAT, XDP_PASS),
	       time_ns(xdp->program_fd, family, REPEAT, XDP_PASS),
	       time_ns(xdp->program_fd, &unwanted, REPEAT, XDP_DROP));
	xdp_rig_set_table(xdp, (struct xdp_bucket){ { family->peer_id, RIG_SELF } });
	printf(" %.0f |\n", time_forwarding_ns(family));
}

static void block_up_to(unsigned count)
{
	char text[INET6_ADDRSTRLEN];

	for (unsigned i = 0; i < count; i++) {
		snprintf(text, sizeof(text), "%u.%u.7.0", 1 + i % 223, i / 223 * 5);
		xdp_rig_block(xdp, text, 24);
		snprintf(text, sizeof(text), "2001:db8:%x::", 2 + i * 6);
		xdp_rig_block(xdp, text, 48);
	}
}

int main(int argc, char **argv)
{
	if (argc > 1 && strcmp(argv[1], "--smoke") == 0)
		rounds = 3;
	if (!xdp_rig_enter()) {
		puts("XDP was not measured: it needs root.");
		return 0;
	}
	xdp = xdp_rig_open(0, 0);
	puts("| ns per packet | pass, no service | pass, service | drop | forward |\n"
	     "|---|---:|---:|---:|---:|");
	block_up_to(1);
	print_row("IPv4, 1 network blocked", &rig_ipv4, "1.0.7.1");
	print_row("IPv6, 1 network blocked", &rig_ipv6, "2001:db8:2::1");
	block_up_to(10000);
	print_row("IPv4, 10,000 blocked", &rig_ipv4, "100.50.7.1");
	print_row("IPv6, 10,000 blocked", &rig_ipv6, "2001:db8:602::1");
	xdp_rig_close(xdp);
	return 0;
}
