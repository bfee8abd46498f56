/* The Internet checksum, of headers that are written and of packets that leave the tunnel. */
#pragma once

#include "xdp_parse.h"

#define SUM_STEP_BYTES 256

INLINE __u64 sum_words(const void *data, __u32 size)
{
	__u64 sum = 0;

#pragma unroll
	for (__u32 i = 0; i < size / 4; i++)
		sum += ((const volatile __u32 *)data)[i];
	return sum;
}

INLINE __u16 checksum_of(__u64 sum)
{
	for (int i = 0; i < 4; i++)
		sum = (sum & 0xffff) + (sum >> 16);
	return ~sum;
}

/* The 0xffff in a mapped address adds nothing, so this serves both families. */
INLINE __u64 sum_pseudo_header(const struct xdp_address *from, const struct xdp_address *to,
			       __u8 protocol, __u32 length)
{
	return sum_words(from, sizeof(*from)) + sum_words(to, sizeof(*to)) +
	       bpf_htonl(length + protocol);
}

/* `size` is a constant and a multiple of 4. The caller knows that the frame has these bytes. */
INLINE __u64 sum_at(const struct xdp_md *context, __u32 offset, __u32 size)
{
	void *data = frame_at(context, offset, size);

	return data ? (__u32)bpf_csum_diff(NULL, 0, data, size, 0) : 0;
}

/* It is global so that the verifier follows its loop once, and not for each way that leads here. */
__noinline int sum_frame(struct xdp_md *context, __u32 offset, __u32 length);

__noinline int sum_frame(struct xdp_md *context, __u32 offset, __u32 length)
{
	__u32 end = offset + length;
	__u8 tail[4] = { 0 };
	__u64 sum = 0;

	for (int i = 0; i < XDP_MAX_INNER_MTU / SUM_STEP_BYTES && end - offset >= SUM_STEP_BYTES;
	     i++, offset += SUM_STEP_BYTES)
		sum += sum_at(context, offset, SUM_STEP_BYTES);
#pragma unroll
	for (__u32 size = SUM_STEP_BYTES / 2; size >= sizeof(tail); size /= 2)
		if ((end - offset) & size) {
			sum += sum_at(context, offset, size);
			offset += size;
		}
#pragma unroll
	for (__u32 i = 0; i < sizeof(tail) - 1; i++) {
		const __u8 *byte = FRAME_AT(context, offset + i, __u8);

		if (byte && offset + i < end)
			tail[i] = *byte;
	}
	return (__u16)~checksum_of(sum + sum_words(tail, sizeof(tail)));
}

/* Of a TCP segment or an ICMP message. */
INLINE bool checksum_holds(struct xdp_md *context, const struct packet *packet)
{
	__u32 length = packet->network_offset + packet->length - packet->transport_offset;
	__u64 sum = (__u16)sum_frame(context, packet->transport_offset, length);

	if (packet->protocol != IPPROTO_ICMP)
		sum += sum_pseudo_header(&packet->source, &packet->flow.service, packet->protocol,
					 length);
	return !checksum_of(sum);
}
