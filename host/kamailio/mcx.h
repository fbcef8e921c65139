/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The boundary between the module's C and its Rust. src/kamailio.rs mirrors it. */
#ifndef MCX_H
#define MCX_H

#include <stddef.h>
#include <stdint.h>

#include "core/str.h"

typedef struct {
	str method, uri, hop, from, from_tag, to, to_tag, call_id, headers, body;
	unsigned int sequence;
} mcx_request_t;

enum { MCX_TCP_IMPOSSIBLE, MCX_TCP_CLOSED, MCX_TCP_OPENING, MCX_TCP_OPEN };

/* What Rust may ask of Kamailio. */
typedef struct {
	void (*log)(int level, str line);
	void *(*allocate)(size_t size);
	void (*release)(void *memory);
	int (*add_counter)(const char *name);
	void (*count)(int counter, long amount);
	long (*counted)(int counter);
	/* 1 and the transaction's two numbers; 0 for a retransmission; -1 on failure. */
	int (*begin)(void *message, unsigned int *numbers);
	void (*defer)(void *message);
	void (*reply)(const unsigned int *numbers, unsigned int status, str reason, str headers, str body, str to_tag);
	/* -1 if the sl module is not loaded. */
	int (*reply_statelessly)(void *message, unsigned int status, str reason, str headers);
	/* Unless it fails, mcx_responded() and at last mcx_released() follow with the transaction, in any process. */
	int (*send)(mcx_request_t *request, void *transaction);
	void (*cancel)(str call_id, str sequence);
	int (*tcp_state)(str hop);
	/* No new request takes the hop's connection, and the kernel ends it if its bytes stay unacknowledged for that
	 * long. 1 if there was one. */
	int (*give_up)(str hop, unsigned int milliseconds);
	/* Between the two, what goes to the hop over TCP leaves only in full packets. */
	void (*cork)(str hop);
	void (*uncork)(void);
	/* How full shared memory is. */
	int (*memory_percent)(void);
	/* A null name starts a record. */
	void (*rpc_field)(void *call, const char *name, str value);
	void (*rpc_fault)(void *call, str cause);
	/* Sends the answer, if it was delayed. */
	void (*rpc_end)(void *call);
} mcx_kamailio_t;

/* These give 0 or more on success. */
int mcx_configure(const mcx_kamailio_t *kamailio, str file);
int mcx_install(str contact);

void mcx_start_worker(void);
/* One round of the module's own process. It waits for work, up to some milliseconds. */
void mcx_step(void);
/* 1 if the request was ours, else -1. A null identity means that P-Asserted-Identity counts, from a trusted source. */
int mcx_request(void *message, str raw, str uri, str source, int is_third_party_register, str identity);
/* A null group reports a return to coverage. */
int mcx_report(str user, str group, int is_affiliated);
void mcx_responded(void *transaction, int status, str raw);
void mcx_released(void *transaction);
void mcx_rpc(void *call, const char *command, str argument, int is_delayed);

#endif
