/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The boundary between the module's C and its Rust. src/kamailio.rs mirrors it. */
#ifndef MCX_H
#define MCX_H

#include <stddef.h>
#include <stdint.h>

#include "core/str.h"

/* How tm names a transaction. */
typedef struct {
	unsigned int hash, label;
} mcx_tm_id_t;

typedef struct {
	str method, uri, hop, from, from_tag, to, to_tag, call_id, headers, body;
	/* Comes back with each response. */
	uint64_t id;
	unsigned int sequence;
	int wants_whole_response;
} mcx_request_t;

/* A request as it has come. */
typedef struct {
	void *message;
	/* The URI is as the script has left it. The source is four bytes or sixteen. */
	str raw, uri, source, transport;
	/* The SIP URI of the socket that took it; null for a wildcard. */
	str local;
	int source_port, is_third_party_register;
} mcx_received_t;

/* Who speaks: whom P-Asserted-Identity names from a trusted source, whom the script has authenticated, or nobody. */
enum { MCX_ASSERTED, MCX_AUTHENTICATED, MCX_NOBODY };

/* Starts the branch of a request that has no transaction. */
#define MCX_STATELESS_BRANCH "z9hG4bKmcx."

enum { MCX_TCP_IMPOSSIBLE, MCX_TCP_CLOSED, MCX_TCP_OPENING, MCX_TCP_OPEN };

typedef struct {
	int state, id;
	/* The peer has connected from this very port, on which nothing listens. */
	int is_only_way;
} mcx_connection_t;

/* In place of a status. */
#define MCX_TIMED_OUT 0

/* What Rust may ask of Kamailio. */
typedef struct {
	void (*log)(int level, str line);
	void *(*allocate)(size_t size);
	void (*release)(void *memory);
	int (*add_counter)(const char *name);
	void (*count)(int counter, long amount);
	long (*counted)(int counter);
	/* 1 and the transaction's ID; 0 for a retransmission; -1 on failure. */
	int (*begin)(void *message, mcx_tm_id_t *tm_id);
	/* tm sends no 408 of its own for that long. */
	void (*defer)(void *message, unsigned int milliseconds);
	void (*reply)(const mcx_tm_id_t *tm_id, unsigned int status, str reason, str headers, str body, str to_tag);
	/* -1 if the sl module is not loaded. */
	int (*reply_statelessly)(void *message, unsigned int status, str reason, str headers);
	/* Unless it fails or is an ACK, mcx_responded() follows, in any process. */
	int (*send)(mcx_request_t *request, mcx_tm_id_t *tm_id);
	void (*cancel)(const mcx_tm_id_t *tm_id);
	/* The one that a request to the hop would take. */
	mcx_connection_t (*find_connection)(str hop);
	int (*is_connected)(int id);
	/* Whether a hop is one of Kamailio's own sockets. */
	int (*is_own_socket)(str hop);
	/* No new request takes the connection, and the kernel ends it if its bytes stay unacknowledged for that long. */
	void (*give_up)(int id, unsigned int milliseconds);
	/* Between the two, what goes to the hop over TCP leaves only in full packets. */
	void (*cork)(str hop);
	void (*uncork)(void);
	/* Whether a request may go without a transaction. */
	int (*may_skip_tm)(void);
	/* Chooses the hop's open connection for write(), and gives its Via value, until the next call. Null if there is none. */
	str (*select_connection)(str hop);
	/* Whole requests. mcx_responded_statelessly() follows for each response, in any process. */
	void (*write)(str requests);
	/* How full shared memory is. */
	int (*memory_percent)(void);
	/* A null name starts a record. */
	void (*rpc_field)(void *call, const char *name, str value);
	void (*rpc_fault)(void *call, str cause);
	/* Sends the reply, if it was delayed. */
	void (*rpc_end)(void *call);
} mcx_kamailio_t;

/* These give 0 or more on success. */
int mcx_configure(const mcx_kamailio_t *kamailio, str file);
/* The script's hop is null unless the script routes our requests.
 * It trusts subscribers if one of them may reach mcx_handle(). */
int mcx_install(str contact, str scripts_hop, int trusts_subscribers);

void mcx_start_worker(void);
/* One round of the module's own process. It waits for work, up to some milliseconds. */
void mcx_step(void);
/* 1 if the request was ours, else -1. */
int mcx_request(const mcx_received_t *received, int speaker, str identity);
/* These give 1 or -1, and leave the request alone. */
int mcx_is_for_us(const mcx_received_t *received);
int mcx_is_from_us(str raw);
int mcx_registered(str raw, str identity, int seconds);
/* A null group reports a return to coverage. */
int mcx_report(str user, str group, int is_affiliated);
/* Each provisional response, each 2xx to an INVITE, and any other final response once. */
void mcx_responded(uint64_t id, int status, str raw);
void mcx_responded_statelessly(str branch, int status);
void mcx_rpc(void *call, const char *command, const str *arguments, int count, int is_delayed);

#endif
