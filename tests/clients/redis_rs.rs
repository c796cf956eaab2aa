//! redis-rs, in both protocols.

use std::collections::HashMap;

use redis::{Commands, Connection, RedisResult, Script};

use crate::support::PATIENCE;

pub fn work(port: u16) -> RedisResult<()> {
    for protocol in ["resp2", "resp3"] {
        let client = redis::Client::open(format!("redis://127.0.0.1:{port}/?protocol={protocol}"))?;
        let connect = || {
            let connection = client.get_connection()?;
            connection.set_read_timeout(Some(PATIENCE))?;
            RedisResult::Ok(connection)
        };
        let mut connection = connect()?;
        redis::cmd("FLUSHALL").exec(&mut connection)?;
        types(&mut connection)?;
        transactions(&connect)?;
        messages(&mut connection, &mut connect()?)?;
    }
    Ok(())
}

fn types(connection: &mut Connection) -> RedisResult<()> {
    redis::pipe()
        .set("name", "Zoë")
        .hset("hash", "visits", 1)
        .zadd("ranks", "low", 1.5)
        .exec(connection)?;
    for _ in 0..10 {
        assert_eq!(connection.get::<_, String>("name")?, "Zoë");
        assert_eq!(connection.get::<_, Option<String>>("none")?, None);
        assert_eq!(
            connection.hgetall::<_, HashMap<String, i64>>("hash")?,
            [("visits".into(), 1)].into()
        );
        assert_eq!(
            connection.zrange_withscores::<_, Vec<(String, f64)>>("ranks", 0, -1)?,
            [("low".into(), 1.5)]
        );
    }
    let refused = connection.incr::<_, _, i64>("hash", 1).expect_err("a hash is no counter");
    assert_eq!(refused.code(), Some("WRONGTYPE"));
    let script = Script::new("return redis.call('HINCRBY', KEYS[1], 'visits', ARGV[1])");
    assert_eq!(script.key("hash").arg(2).invoke::<i64>(connection)?, 3);
    assert_eq!(connection.hget::<_, _, i64>("hash", "visits")?, 3);
    Ok(())
}

fn transactions(connect: &(impl Fn() -> RedisResult<Connection> + Sync)) -> RedisResult<()> {
    let deposit = || {
        let mut connection = connect()?;
        (0..25).try_for_each(|_| {
            redis::transaction(&mut connection, &["balance"], |connection, pipe| {
                let balance: Option<i64> = connection.get("balance")?;
                pipe.set("balance", balance.unwrap_or(0) + 1)
                    .ignore()
                    .query::<Option<()>>(connection)
            })
        })
    };
    std::thread::scope(|scope| {
        let threads = [(); 4].map(|()| scope.spawn(deposit));
        threads.into_iter().try_for_each(|thread| thread.join().expect("the thread ends well"))
    })?;
    assert_eq!(connect()?.get::<_, i64>("balance")?, 100);
    Ok(())
}

fn messages(publisher: &mut Connection, subscriber: &mut Connection) -> RedisResult<()> {
    let mut subscription = subscriber.as_pubsub();
    subscription.subscribe("news")?;
    publisher.publish::<_, _, ()>("news", "hello")?;
    assert_eq!(subscription.get_message()?.get_payload::<String>()?, "hello");
    // Dropping it unsubscribes from everything, and reads the confirmations.
    drop(subscription);
    assert_eq!(subscriber.get::<_, String>("name")?, "Zoë");
    Ok(())
}
