/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What the Rust half asks of Kamailio: transactions, shared memory, counters and the log. */

#include "core/counters.h"
#include "core/data_lump_rpl.h"
#include "core/globals.h"
#include "core/locking.h"
#include "core/mem/shm_mem.h"
#include "modules/sl/sl.h"
#include "modules/tm/tm_load.h"

#include "mcx_internal.h"

#define REPLY_LOCKS 64

static struct tm_binds tm;
static sl_api_t sl;
static gen_lock_set_t *reply_locks;

int mcx_load_services(void)
{
	if(load_tm_api(&tm) != 0) {
		LM_ERR("the tm module must be loaded\n");
		return -1;
	}
	if(module_loaded("sl") && sl_load_api(&sl) != 0)
		return -1;
	reply_locks = lock_set_alloc(REPLY_LOCKS);
	return reply_locks && lock_set_init(reply_locks) ? 0 : -1;
}

static void write_log(int level, str line)
{
	LOG(level, "%.*s\n", line.len, line.s);
}

static void *allocate(size_t size)
{
	return shm_malloc(size);
}

static void release(void *memory)
{
	shm_free(memory);
}

static int add_counter(const char *name)
{
	counter_handle_t handle;
	return counter_register(&handle, "mcx", name, 0, NULL, NULL, "see the mcx manual", 0) < 0 ? -1 : handle.id;
}

static void count(int counter, long amount)
{
	counter_add((counter_handle_t){counter}, amount);
}

static long counted(int counter)
{
	return counter_get_val((counter_handle_t){counter});
}

static int begin(void *message, mcx_tm_id_t *tm_id)
{
	sip_msg_t *msg = message;
	struct cell *t = tm.t_gett();
	/* The script may have made the transaction already. An ACK gets none, and only ends its INVITE's. */
	int made = t && t != T_UNDEFINED ? 1 : tm.t_newtran(msg);
	if(msg->REQ_METHOD == METHOD_ACK)
		return 1;
	if(made <= 0)
		return made < 0 ? -1 : 0;
	return tm.t_get_trans_ident(msg, &tm_id->hash, &tm_id->label) < 0 ? -1 : 1;
}

static void defer(void *message, unsigned int milliseconds)
{
	unsigned int hash, label;
	tm.set_fr(message, milliseconds, milliseconds);
	tm.t_suspend(message, &hash, &label);
}

/* A look-up changes tm's current transaction, which tm would later release a second time. */
#define KEEPING_CURRENT_TRANSACTION(statement)   \
	do {                                         \
		struct cell *current = tm.t_gett();      \
		int current_branch = tm.t_gett_branch(); \
		statement;                               \
		tm.t_sett(current, current_branch);      \
	} while(0)

static void reply_to(struct cell *t, unsigned int status, str reason, str headers, str body, str to_tag)
{
	/* tm builds the reply on the shared request, and takes no lock for that. */
	int lock = t->hash_index % REPLY_LOCKS;
	lock_set_get(reply_locks, lock);
	if(t->uas.status >= 200 || (to_tag.len == 0 && tm.t_get_reply_totag(t->uas.request, &to_tag) < 0))
		tm.unref_cell(t);
	else
		tm.t_reply_with_body(t, status, &reason, &body, &headers, &to_tag);
	lock_set_release(reply_locks, lock);
}

static void reply(const mcx_tm_id_t *tm_id, unsigned int status, str reason, str headers, str body, str to_tag)
{
	struct cell *t;
	KEEPING_CURRENT_TRANSACTION(
			if(tm.t_lookup_ident(&t, tm_id->hash, tm_id->label) >= 0) reply_to(t, status, reason, headers, body, to_tag));
}

/* sl turns to tm if the script has made a transaction. */
static int reply_statelessly(void *message, unsigned int status, str reason, str headers)
{
	if(!sl.freply || !add_lump_rpl(message, headers.s, headers.len, LUMP_RPL_HDR))
		return -1;
	sl.freply(message, status, &reason);
	return 0;
}

/* tm completes a transaction once, but each 2xx to an INVITE needs its ACK, so those are taken as they come in. */
static void pass_response(int type, struct tmcb_params *event, int is_whole)
{
	uint64_t id = (uintptr_t)*event->param;
	sip_msg_t *response = event->rpl;
	if(!response || response == FAKED_REPLY) {
		mcx_responded(id, MCX_TIMED_OUT, (str)STR_NULL);
		return;
	}
	int method = get_cseq(response)->method_id;
	int may_recur = event->code < (method == METHOD_INVITE ? 300 : 200);
	if(method != METHOD_CANCEL && type == (may_recur ? TMCB_LOCAL_RESPONSE_IN : TMCB_LOCAL_COMPLETED))
		mcx_responded(id, event->code, is_whole ? (str){response->buf, response->len} : (str)STR_NULL);
}

static void pass_whole_response(struct cell *t, int type, struct tmcb_params *event)
{
	pass_response(type, event, 1);
}

static void pass_status(struct cell *t, int type, struct tmcb_params *event)
{
	pass_response(type, event, 0);
}

static int send_request(mcx_request_t *request, mcx_tm_id_t *tm_id)
{
	/* t_request() has no way to give the tags or the sequence number. tm keeps no pointer into the dialog. */
	dlg_t dialog = {.id = {.call_id = request->call_id, .loc_tag = request->from_tag, .rem_tag = request->to_tag},
			.loc_seq = {.value = request->sequence, .is_set = 1},
			.loc_uri = request->from,
			.rem_uri = request->to,
			.rem_target = request->uri,
			.dst_uri = request->hop,
			.state = DLG_CONFIRMED};
	int is_invite = STR_EQ(request->method, ((str)str_init("INVITE")));
	transaction_cb *callback = request->wants_whole_response ? pass_whole_response : pass_status;
	if(STR_EQ(request->method, ((str)str_init("ACK"))))
		callback = NULL;
	uac_req_t uac;
	/* tm would repeat one ACK to every device that takes the call, and in 5.6 it crashes over a strict route inside a dialog. */
	set_uac_req(&uac, &request->method, &request->headers, request->body.len ? &request->body : NULL, &dialog,
			TMCB_LOCAL_COMPLETED | TMCB_LOCAL_RESPONSE_IN | (is_invite ? TMCB_DONT_ACK : 0), callback,
			(void *)(uintptr_t)request->id);
	/* An event route that drops the request gives 0. */
	return tm.t_uac_with_ids(&uac, &tm_id->hash, &tm_id->label) > 0 ? 0 : -1;
}

static void cancel(const mcx_tm_id_t *tm_id)
{
	struct cell *t;
	KEEPING_CURRENT_TRANSACTION(
			if(tm.t_lookup_ident(&t, tm_id->hash, tm_id->label) >= 0) tm.cancel_all_uacs(t, F_CANCEL_UNREF));
}

static int memory_percent(void)
{
	return 100 - shm_available_safe() / (shm_mem_size / 100);
}

static void rpc_field(void *opaque, const char *name, str value)
{
	mcx_rpc_call_t *call = opaque;
	if(!name && call->rpc->add(call->context, "{", &call->record) < 0)
		call->record = NULL;
	else if(name && call->record)
		call->rpc->struct_add(call->record, "S", name, &value);
}

static void rpc_fault(void *opaque, str cause)
{
	mcx_rpc_call_t *call = opaque;
	call->rpc->fault(call->context, 500, "%.*s", cause.len, cause.s);
}

static void rpc_end(void *opaque)
{
	mcx_rpc_call_t *call = opaque;
	if(call->delayed) {
		call->rpc->delayed_ctx_close(call->delayed);
		shm_free(call);
	}
}

const mcx_kamailio_t mcx_services = {write_log, allocate, release, add_counter, count, counted, begin, defer, reply,
		reply_statelessly, send_request, cancel, mcx_find_connection, mcx_is_connected, mcx_is_own_socket, mcx_give_up,
		mcx_cork, mcx_uncork, mcx_may_skip_tm, mcx_select_connection, mcx_write, memory_percent, rpc_field, rpc_fault,
		rpc_end};
