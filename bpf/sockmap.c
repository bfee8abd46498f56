/*
 * Takes a client's request to the node that owns it, and a small response back. One program reads
 * clients and one reads lanes. Each runs under its socket's lock, so a session sees its client's
 * segments one at a time, and those of each lane likewise.
 */
#include "map.h"
#include "sockmap_head.h"

/* What bpf_skb_adjust_room() removes at once. */
#define MAX_TRIM_BYTES 0xfff

/* The loader finds where the running kernel has this member. */
struct tcp_sock {
	__u64 bytes_acked;
} __attribute__((preserve_access_index));

MAP(slots_v1, ARRAY, __u32, struct sockmap_table, 1, BPF_F_MMAPABLE);
MAP(sessions_v1, ARRAY, __u32, struct sockmap_session, SOCKMAP_MAX_SESSIONS, BPF_F_MMAPABLE);
MAP(clients_v1, SOCKMAP, __u32, __u64, SOCKMAP_MAX_SESSIONS, 0);
MAP(lanes_v1, SOCKMAP, __u32, __u64, (SOCKMAP_MAX_SESSIONS * SOCKMAP_LANES), 0);

/* From a socket's cookie to its key in one of the two above. */
MAP(places_v1, HASH, __u64, __u32, (SOCKMAP_MAX_SESSIONS * (1 + SOCKMAP_LANES)), 0);

PINNED_MAP(verdicts_v1, PERCPU_ARRAY, __u32, struct sockmap_counts, 1, 0);

struct notice_ring {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, SOCKMAP_NOTICE_RING_BYTES);
};

/* For each worker, the sessions that need it. The daemon sets the size. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__type(key, __u32);
	__uint(max_entries, 1);
	__array(values, struct notice_ring);
} notices_v1 SEC(".maps");

static __always_inline int conclude(enum sockmap_reason reason, int verdict)
{
	__u64 *counts = bpf_map_lookup_elem(&verdicts_v1, &(__u32){ 0 });
	__u64 index = reason;

	barrier_var(index);
	if (counts && index < SOCKMAP_REASON_COUNT)
		__sync_fetch_and_add(&counts[index], 1);
	return verdict;
}

/* If the ring is full, the session's timer finds the news. */
static __always_inline void notify(const struct sockmap_session *session, __u32 index)
{
	void *ring = bpf_map_lookup_elem(&notices_v1, &(__u32){ session->worker });

	if (ring)
		bpf_ringbuf_output(ring, &index, sizeof(index), 0);
}

static __always_inline bool move(struct sockmap_session *session, enum sockmap_state from,
				 enum sockmap_state to)
{
	return __sync_val_compare_and_swap(&session->state, from, to) == from;
}

static __always_inline __u32 state_of(const struct sockmap_session *session)
{
	return *(volatile const __u32 *)&session->state;
}

static __always_inline void give_back(struct sockmap_session *session, __u32 index)
{
	move(session, SOCKMAP_WAITING, SOCKMAP_RETURNED);
	notify(session, index);
}

/*
 * TCP queues a retransmission whole even if its beginning has come before. recv() skips that part,
 * but the way through a verdict program does not. The first two words of `cb` are still TCP's: the
 * segment's sequence numbers, which count a FIN.
 */
static __always_inline void trim_repeated_bytes(struct __sk_buff *segment, __u32 *next_sequence)
{
	__u32 start = segment->cb[0], end = segment->cb[1];
	__u32 repeated = *next_sequence ? *next_sequence - start : 0;

	*next_sequence = end;
	if (end - start - segment->len > 1 || repeated > segment->len)
		return;
	for (int i = 0; i < 32 && repeated; i++) {
		__u32 count = repeated < MAX_TRIM_BYTES ? repeated : MAX_TRIM_BYTES;

		bpf_skb_adjust_room(segment, -(__s32)count, 0, 0);
		repeated -= count;
	}
}

/*
 * A client that has read a response has acknowledged it. Insisting on that keeps responses in
 * order, whoever sends them, and leaves at most one in this node's memory.
 */
static __always_inline bool has_all_responses(struct __sk_buff *segment,
					      const struct sockmap_session *session)
{
	struct bpf_sock *socket = segment->sk;
	struct tcp_sock *tcp = socket ? bpf_skc_to_tcp_sock(socket) : NULL;

	return tcp && tcp->bytes_acked >= session->written_bytes + session->answered_bytes;
}

static __always_inline enum sockmap_reason choose_lane(struct sockmap_session *session)
{
	const struct sockmap_table *table = bpf_map_lookup_elem(&slots_v1, &(__u32){ 0 });

	if (!table || table->generations.members != session->generations.members ||
	    table->generations.zones != session->generations.zones)
		return SOCKMAP_REASON_stale;

	__u8 owner = table->owners[within(session->slot, SHARD_SLOTS)];

	if (owner == SOCKMAP_NOBODY)
		return SOCKMAP_REASON_local;
	for (__u32 lane = 0; lane < SOCKMAP_LANES; lane++) {
		if (session->lane_owners[lane] == owner) {
			session->lane = lane;
			return session->lane_purges[lane] < table->purge_sequence
				       ? SOCKMAP_REASON_stale
				       : UNDECIDED;
		}
	}
	return SOCKMAP_REASON_no_lane;
}

static __always_inline enum sockmap_reason judge_request(struct __sk_buff *segment,
							 struct sockmap_session *session)
{
	__u32 state = state_of(session);
	__u64 length = segment->len;
	enum sockmap_reason reason;

	if (state == SOCKMAP_TAKEN || session->recalled ||
	    session->passed_bytes != session->read_bytes)
		return SOCKMAP_REASON_taken;
	if (state != SOCKMAP_IDLE || !has_all_responses(segment, session))
		return SOCKMAP_REASON_pipelined;
	barrier_var(length);
	if (length < 1 || length > SOCKMAP_MAX_HEAD_BYTES ||
	    bpf_skb_load_bytes(segment, 0, session->head, length) != 0)
		return SOCKMAP_REASON_oversized;
	session->head_length = length;
	reason = find_slot(session);
	if (reason == UNDECIDED)
		reason = choose_lane(session);
	if (reason != UNDECIDED)
		return reason;
	session->active_ns = bpf_ktime_get_ns();
	return move(session, SOCKMAP_IDLE, SOCKMAP_WAITING) ? SOCKMAP_REASON_request
							    : SOCKMAP_REASON_taken;
}

static __always_inline const __u32 *find_place(struct __sk_buff *segment)
{
	return bpf_map_lookup_elem(&places_v1, &(__u64){ bpf_get_socket_cookie(segment) });
}

SEC("sk_skb/stream_verdict")
int shard_request(struct __sk_buff *segment)
{
	const __u32 *place = find_place(segment);
	__u32 index = place ? *place : SOCKMAP_MAX_SESSIONS;
	struct sockmap_session *session = bpf_map_lookup_elem(&sessions_v1, &index);

	if (session)
		trim_repeated_bytes(segment, &session->next_sequence[0]);
	/* The daemon learns of a bare FIN from the socket's state. */
	if (!segment->len)
		return SK_DROP;
	if (!session)
		return conclude(SOCKMAP_REASON_taken, SK_PASS);

	enum sockmap_reason reason = judge_request(segment, session);

	if (reason != SOCKMAP_REASON_request) {
		session->passed_bytes += segment->len;
		if (!__sync_lock_test_and_set(&session->recalled, 1))
			notify(session, index);
		return conclude(reason, SK_PASS);
	}
	if (bpf_sk_redirect_map(segment, &lanes_v1, index * SOCKMAP_LANES + session->lane, 0))
		return conclude(reason, SK_PASS);
	give_back(session, index);
	return conclude(SOCKMAP_REASON_lost, SK_DROP);
}

/* The length that the segment's mark gives, or -1. */
static __always_inline __s32 read_mark(struct __sk_buff *segment)
{
	__u8 mark[SOCKMAP_MARK_BYTES];
	__u32 length = 0;

	if (bpf_skb_load_bytes(segment, 0, mark, sizeof(mark)) != 0 || mark[0] != 'R')
		return -1;
	for (int i = 1; i < SOCKMAP_MARK_BYTES; i++)
		length = length * 10 + (__u8)(mark[i] - '0');
	return length <= SOCKMAP_MAX_RESPONSE_BYTES ? (__s32)length : -1;
}

static __always_inline enum sockmap_reason begin_response(struct __sk_buff *segment,
							  struct sockmap_session *session)
{
	char version[SOCKMAP_MARK_BYTES] = { 'H', 'T', 'T', 'P', '/', '1', '.', '1' };
	__s32 length = read_mark(segment);

	if (!length && segment->len == SOCKMAP_MARK_BYTES)
		return SOCKMAP_REASON_declined;
	if (length < (__s32)segment->len ||
	    bpf_skb_store_bytes(segment, 0, version, sizeof(version), 0) != 0 ||
	    !move(session, SOCKMAP_WAITING, SOCKMAP_ANSWERING))
		return SOCKMAP_REASON_unexpected;
	session->bytes_left = length;
	return SOCKMAP_REASON_response;
}

static __always_inline enum sockmap_reason
judge_response(struct __sk_buff *segment, struct sockmap_session *session, __u32 state)
{
	if (state == SOCKMAP_WAITING)
		return begin_response(segment, session);
	if (state == SOCKMAP_ANSWERING && segment->len <= session->bytes_left)
		return SOCKMAP_REASON_response;
	return SOCKMAP_REASON_unexpected;
}

/* Nothing is ever passed: the daemon does not read lanes. */
SEC("sk_skb/stream_verdict")
int return_response(struct __sk_buff *segment)
{
	const __u32 *place = find_place(segment);
	__u32 key = place ? *place : SOCKMAP_MAX_SESSIONS * SOCKMAP_LANES;
	__u32 index = key / SOCKMAP_LANES, lane = within(key, SOCKMAP_LANES);
	struct sockmap_session *session = bpf_map_lookup_elem(&sessions_v1, &index);

	if (!session)
		return SK_DROP;
	trim_repeated_bytes(segment, &session->next_sequence[1 + lane]);
	if (!segment->len)
		return SK_DROP;

	/* The swap changes nothing. It orders this read before that of the lane. */
	__u32 state = __sync_val_compare_and_swap(&session->state, SOCKMAP_TAKEN, SOCKMAP_TAKEN);
	bool is_awaited = session->lane == lane && session->lane_owners[lane] != SOCKMAP_NOBODY;
	enum sockmap_reason reason =
		is_awaited ? judge_response(segment, session, state) : SOCKMAP_REASON_unexpected;

	if (reason == SOCKMAP_REASON_declined) {
		give_back(session, index);
		return conclude(reason, SK_DROP);
	}
	if (reason == SOCKMAP_REASON_unexpected) {
		session->lane_owners[lane] = SOCKMAP_NOBODY;
		notify(session, index);
		return conclude(reason, SK_DROP);
	}
	if (!bpf_sk_redirect_map(segment, &clients_v1, index, 0))
		return conclude(SOCKMAP_REASON_lost, SK_DROP);
	session->active_ns = bpf_ktime_get_ns();
	session->answered_bytes += segment->len;
	session->bytes_left -= segment->len;
	if (!session->bytes_left && move(session, SOCKMAP_ANSWERING, SOCKMAP_IDLE) &&
	    session->recalled)
		notify(session, index);
	return conclude(reason, SK_PASS);
}

char licence[] SEC("license") = "Dual BSD/GPL";
