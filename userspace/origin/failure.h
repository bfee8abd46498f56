/* Every way for an attempt to fail. Up to CERTIFICATE, it had no connection. */
#pragma once

#include "origin/origin.h"

#define ORIGIN_FAILURES(X)                                     \
	X(DNS, 502, "dns_error")                               \
	X(DNS_TIMEOUT, 504, "dns_timeout")                     \
	X(SELF, 502, "destination_ip_prohibited")              \
	X(REFUSED, 502, "connection_refused")                  \
	X(UNROUTABLE, 502, "destination_ip_unroutable")        \
	X(CONNECT_TIMEOUT, 504, "connection_timeout")          \
	X(TLS, 502, "tls_protocol_error")                      \
	X(CERTIFICATE, 502, "tls_certificate_error")           \
	X(TERMINATED, 502, "connection_terminated")            \
	X(WRITE_TIMEOUT, 504, "connection_write_timeout")      \
	X(READ_TIMEOUT, 504, "connection_read_timeout")        \
	X(INCOMPLETE, 502, "http_response_incomplete")         \
	X(HEAD_SIZE, 502, "http_response_header_section_size") \
	X(PROTOCOL, 502, "http_protocol_error")                \
	X(REDIRECTS, 502, "too_many_redirects")                \
	X(STATUS, 502, "error_status")                         \
	X(DEAD, 502, "destination_unavailable")                \
	X(SILENT, 504, "destination_unavailable")              \
	X(LIMIT, 503, "connection_limit_reached")              \
	X(EXHAUSTED, 503, "proxy_internal_error")              \
	X(REQUEST_BODY, 400, "http_request_error")

enum origin_fault {
	ORIGIN_FAULT_NONE,
#define X(name, status, token) ORIGIN_FAULT_##name,
	ORIGIN_FAILURES(X)
#undef X
};

/* Its token is NULL for ORIGIN_FAULT_NONE. */
static inline struct origin_failure origin_fault_describe(enum origin_fault fault)
{
	static const struct origin_failure failures[] = {
#define X(name, status, token) [ORIGIN_FAULT_##name] = { status, token },
		ORIGIN_FAILURES(X)
#undef X
	};

	return failures[fault];
}
